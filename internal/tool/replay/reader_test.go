package replay

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	ct "aggfw/internal/wire/capture/capturetest"
)

func TestALiveCaptureIsReportedAsItComesAndCanBeInterrupted(t *testing.T) {
	in, feed := io.Pipe()
	defer feed.Close()
	printed, out := io.Pipe()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	o, ended := complete(t, Options{JSON: true, Out: out, Notices: io.Discard}), make(chan error)
	go func() {
		_, err := Run(ctx, in, o)
		ended <- err
	}()

	lines := bufio.NewScanner(printed)
	for _, step := range []struct {
		sent []byte
		want string
	}{
		{rawCapture(ct.V4.SYN(offer)), `{"frame":1,"phase":"syn",`},
		{usual.Record(ct.Frame{Data: ct.V4.SYNACK(0, answer)}), `{"frame":2,"phase":"synack",`},
	} {
		_, err := feed.Write(step.sent)
		check(t, err)
		lines.Scan()
		expectIn(t, lines.Text(), step.want)
	}
	interrupt()
	if err := <-ended; !errors.Is(err, errInterrupted) {
		t.Errorf("got %v", err)
	}
}

func TestAFailureOfEitherOutputIsReturnedAsItIs(t *testing.T) {
	full := errors.New("full")
	failing := writeFunc(func([]byte) (int, error) { return 0, full })
	for _, o := range []Options{{Out: failing}, {Out: io.Discard, Write: failing}} {
		if _, err := Run(t.Context(), bytes.NewReader(twoConnections()), complete(t, o)); err == nil || err.Error() != "full" {
			t.Errorf("got %v", err)
		}
	}
}

func TestTheProgressBarGivesWayToTheReport(t *testing.T) {
	file := twoConnections()
	for size, want := range map[int64]string{2 * int64(len(file)): strings.Repeat("█", 15) + strings.Repeat("░", 15) + "  50% of 0.0 MB", 0: "0.0 MB read"} {
		var terminal bytes.Buffer
		_, err := Run(t.Context(), bytes.NewReader(file), complete(t, Options{Out: &terminal, Progress: &terminal, Size: size}))
		check(t, err)
		shown := strings.Split(terminal.String(), eraseLine)
		expectText(t, shown[1], want)
		expectText(t, shown[len(shown)-1], replayed(t, file, Options{}).out)
	}
}
