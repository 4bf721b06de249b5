package bundles

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

const patience = time.Minute

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("got error %v, want one with %q", err, part)
	}
}

func eventually(t *testing.T, what string, reached func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !reached(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// A fleet is a control plane on loopback, and a gateway's folder.
type fleet struct {
	bundletest.ControlPlane
	t      *testing.T
	server *httptest.Server
	dir    string
	log    testenv.Buffer
}

func newFleet(t *testing.T) *fleet {
	f := &fleet{t: t, dir: t.TempDir()}
	f.serve(&f.ControlPlane)
	return f
}

// serve gives the next gateway that starts another server.
func (f *fleet) serve(h http.Handler) {
	f.server = httptest.NewServer(h)
	f.t.Cleanup(f.server.Close)
}

const oneBundle = "bundles: {main: {service: plane}}\n"

// config writes a config file with the service "plane" and further sections.
func (f *fleet) config(sections string) string {
	file := filepath.Join(f.dir, "opa.yaml")
	text := "services: {plane: {url: '" + f.server.URL + "'}}\npersistence_directory: " + f.dir + "\n" + sections
	must(f.t, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func (f *fleet) options() Options { return Options{Logger: slog.New(slog.NewTextHandler(&f.log, nil))} }

// start returns a service, and a function that stops it before the test ends.
func (f *fleet) start(sections string) (*Service, func()) {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), patience)
	defer cancel()
	s, err := Start(ctx, f.config(sections), f.options())
	must(f.t, err)
	stop := sync.OnceFunc(s.Stop)
	f.t.Cleanup(stop)
	return s, stop
}

// kept returns the bundle on disk.
func (f *fleet) kept() []byte {
	f.t.Helper()
	b, err := os.ReadFile(filepath.Join(f.dir, "bundles", "main", "bundle.tar.gz"))
	must(f.t, err)
	return b
}

func stripping(t *testing.T, revision, name string, args ...string) []byte {
	t.Helper()
	return bundletest.Build(t, revision, bundletest.Stripping(name), args...)
}

// wantPolicy checks a service's revision, and which of three options it strips.
func wantPolicy(t *testing.T, s *Service, revision string, stripped ...string) {
	t.Helper()
	p, _ := s.State()
	end := policy.Endpoint{IP: netip.MustParseAddr("192.0.2.1")}
	in := &policy.Input{Client: end, Server: end, IPVersion: 4,
		Options: []tcpopt.Option{{Feature: tcpopt.FastOpen}, {Feature: tcpopt.MPTCP}, {Feature: tcpopt.Timestamps}}}
	var out policy.Decisions
	must(t, p.NewEvaluator(0, 0).Decide(in, &out))
	var got []string
	for i, d := range out.Options {
		if d != nil && len(d.Strip) > 0 {
			got = append(got, in.Options[i].Feature.String())
		}
	}
	if p.Revision() != revision || !slices.Equal(got, stripped) {
		t.Fatalf("revision %q strips %v, want %q and %v", p.Revision(), got, revision, stripped)
	}
}

// awaitRevision waits on Changed alone, as a gateway does.
func awaitRevision(t *testing.T, s *Service, revision string) {
	t.Helper()
	for timeout := time.After(patience); ; {
		select {
		case <-s.Changed():
			if p, _ := s.State(); p.Revision() == revision {
				return
			}
		case <-timeout:
			t.Fatalf("revision %s was never announced", revision)
		}
	}
}

func refresh(t *testing.T, s *Service) error {
	_, err := s.Refresh(t.Context())
	return err
}
