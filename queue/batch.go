package queue

import (
	"errors"
	"iter"

	"github.com/mdlayher/netlink"
)

// errDrained ends a worker that has answered the last packet of a shut queue.
var errDrained = errors.New("the queue is drained")

// A batcher is the netlink.Socket beneath a worker's go-nfqueue. Each Receive
// sends the verdicts of the batch before, and returns the next.
type batcher struct {
	w      *worker
	reader *reader
	bound  bool
	// reply is what the next Receive returns, if it follows a Send.
	reply    []netlink.Message
	messages [batchSize]netlink.Message
	iterator iter.Seq2[netlink.Message, error]
}

// Send passes on a message that configures the queue.
//
// Once the queue is bound, the rules of an earlier run may be filling it. An
// acknowledgement would then come behind packets, which go-nfqueue would take for
// it and never answer, or be lost to a full buffer. So from then on none is asked
// for. The requests that remain cannot fail.
func (b *batcher) Send(m netlink.Message) error {
	if b.bound {
		m.Header.Flags &^= netlink.Acknowledge
	}
	request, err := m.MarshalBinary()
	if err == nil {
		err = b.w.socket.write(request)
	}
	if err == nil && !b.bound {
		err = b.acknowledgement()
		b.bound = err == nil && isBind(request)
	}
	if err == nil {
		m.Header.Type, m.Header.Flags, m.Data = netlink.Error, 0, make([]byte, 4)
		b.reply = []netlink.Message{m}
	}
	return err
}

func (b *batcher) acknowledgement() error {
	if _, err := b.reader.read(true); err != nil {
		return err
	}
	if errno := messageErrno(b.reader.message(0)); errno != 0 {
		return errno
	}
	return nil
}

func (b *batcher) SendMessages([]netlink.Message) error { return errors.ErrUnsupported }

func (b *batcher) Receive() ([]netlink.Message, error) {
	if reply := b.reply; reply != nil {
		b.reply = nil
		return reply, nil
	}
	if err := b.w.endBatch(); err != nil {
		return nil, err
	}
	shut := b.w.shut.Load()
	n, err := b.reader.read(!shut)
	if err != nil {
		return nil, err
	} else if n == 0 {
		return nil, errDrained
	}
	packets := b.messages[:0]
	b.w.mu.Lock()
	defer b.w.mu.Unlock()
	b.w.batch++
	for i := range n {
		// An error among them would make the library discard the rest.
		if m := b.reader.message(i); b.w.admit(m) {
			packets = append(packets, netlink.Message{Header: netlink.Header{Type: msgPacket}, Data: essentials(m)})
		}
	}
	return packets, nil
}

func (b *batcher) ReceiveIter() iter.Seq2[netlink.Message, error] {
	if b.iterator == nil { // made once, since it allocates
		b.iterator = b.each
	}
	return b.iterator
}

func (b *batcher) each(yield func(netlink.Message, error) bool) {
	messages, err := b.Receive()
	if err != nil {
		yield(netlink.Message{}, err)
	}
	for _, m := range messages {
		if !yield(m, nil) {
			return
		}
	}
}

// Close does nothing, for the socket is the worker's.
func (b *batcher) Close() error { return nil }
