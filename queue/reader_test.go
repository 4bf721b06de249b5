package queue

import (
	"errors"
	"fmt"
	"runtime"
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
			eventually(t, "the reader to sleep", func() bool {
				stacks := make([]byte, 1<<20)
				return strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "unix.Poll(")
			})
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
