// Package queue steers TCP handshakes from nftables to a pool of NFQUEUE workers.
package queue

import (
	"context"
	"errors"
)

// A Queue is the kernel side of a gateway.
type Queue struct{}

// Open binds the queues, then installs or adopts the table. There is one handler
// for each worker.
func Open(Config, []Handler) (*Queue, error) { return nil, errors.ErrUnsupported }

// Run judges packets until ctx ends, answers those that wait, and closes q.
func (q *Queue) Run(context.Context) error { return errors.ErrUnsupported }

// Close releases a Queue that will not be run. After Run it does nothing.
func (q *Queue) Close() error { return errors.ErrUnsupported }

// Stats returns the counts so far.
func (q *Queue) Stats() Stats { return Stats{} }

// Healthy reports a stuck worker, or a table that cannot be restored.
func (q *Queue) Healthy() error { return errors.ErrUnsupported }

// Cleanup removes the table, unless a gateway is running.
func Cleanup() error { return errors.ErrUnsupported }
