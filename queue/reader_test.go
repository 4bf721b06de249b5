package queue

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestCloseEndsAReadThatWaits(t *testing.T) {
	for _, holdsProcessor := range []bool{false, true} {
		t.Run(fmt.Sprintf("holdsProcessor=%t", holdsProcessor), func(t *testing.T) {
			s := new(netlinkSocket)
			check(t, newRig(t).gateway.Do(func() (err error) { s.fd, err = bindQueue(testConfig(), 100); return err }))
			ended := make(chan error)
			go func() {
				r := newReader(s, make([]byte, batchSize*64), holdsProcessor)
				for {
					if _, err := r.read(true); err != nil {
						ended <- err
						return
					}
				}
			}()
			eventually(t, "the reader to sleep", aThreadPolls)
			check(t, s.Close())
			if err := <-ended; !errors.Is(err, unix.EBADF) {
				t.Errorf("the read ended with %v", err)
			}
			if err := s.write(stopQueueingMessage(100)); !errors.Is(err, unix.EBADF) {
				t.Errorf("a write after Close gave %v", err)
			}
		})
	}
}

// aThreadPolls asks the kernel, and not Go for its stacks: that would signal a reader
// that holds its processor, which then starts its wait again and may never poll.
func aThreadPolls() bool {
	threads, _ := filepath.Glob("/proc/self/task/*/syscall")
	return slices.ContainsFunc(threads, func(path string) bool {
		call, _ := os.ReadFile(path) // a thread may have ended
		return strings.HasPrefix(string(call), fmt.Sprintf("%d ", unix.SYS_PPOLL))
	})
}
