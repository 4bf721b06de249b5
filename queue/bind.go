package queue

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/florianl/go-nfqueue/v2"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// bindQueue binds a queue, and returns the descriptor of its socket.
func bindQueue(cfg Config, number uint16) (fd int, err error) {
	switch fd, err = register(cfg, number); {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EBUSY):
		return 0, fmt.Errorf("cannot bind queue %d: another program holds it; choose another with queue.first", number)
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		return 0, fmt.Errorf("cannot bind queue %d: the kernel has no NFQUEUE; load the module nfnetlink_queue (CONFIG_NETFILTER_NETLINK_QUEUE)", number)
	case err == nil:
		if err = startDelivery(fd, cfg, number); err == nil {
			return fd, nil
		}
		unix.Close(fd)
	}
	return 0, fmt.Errorf("cannot bind queue %d: %w", number, err)
}

// register has go-nfqueue bind and configure the queue, and takes over its socket.
//
// The rules of an earlier run may fill the queue from the moment that it is bound, and the
// library would mistake those packets for replies to its requests. So a filter keeps
// packets out of the socket until startDelivery.
func register(cfg Config, number uint16) (fd int, _ error) {
	// With no GSO flag the kernel segments a packet and finishes its checksums.
	config := nfqueue.Config{NfQueue: number, Copymode: nfqueue.NfQnlCopyPacket, MaxPacketLen: maxPayload}
	if !cfg.FailClosed {
		config.Flags |= nfqueue.NfQaCfgFlagFailOpen
	}
	if cfg.Output { // a routing rule can ask who sent a packet
		config.Flags |= nfqueue.NfQaCfgFlagUIDGid
	}
	nf, err := nfqueue.Open(&config)
	if err != nil {
		return 0, err
	}
	// Closing comes before cancel, which would have the library unbind the queue.
	ctx, cancel := context.WithCancel(context.Background())
	defer nf.Close()
	defer cancel()
	defer nf.Con.Close()

	const kindOffset = 4 // in struct nlmsghdr
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: kindOffset, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, msgPacket))), SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxUint32},
		bpf.RetConstant{Val: 0},
	})
	if err == nil {
		err = nf.Con.SetBPF(filter)
	}
	if err == nil {
		err = nf.RegisterWithErrorFunc(ctx, func(nfqueue.Attribute) int { return 0 }, func(error) int { return 1 })
	}
	raw, rawErr := nf.Con.SyscallConn()
	if err = errors.Join(err, rawErr); err != nil {
		return 0, err
	}
	closed := raw.Control(func(own uintptr) { fd, err = unix.FcntlInt(own, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(closed, err)
}

// startDelivery lets packets into the socket. Those that the filter kept out get the
// failure mode, as they would have a moment earlier.
func startDelivery(fd int, cfg Config, number uint16) error {
	write := func(messages []byte) error {
		_, err := unix.Write(fd, messages)
		return err
	}
	err := errors.Join(
		configureSocket(fd, cfg.Length),
		write(appendVerdict(appendLength(nil, number, 0, 0), msgVerdictBatch, number, math.MaxInt32, cfg.failureVerdict())))
	_, _, _ = unix.Recvfrom(fd, make([]byte, 1), unix.MSG_DONTWAIT) // discard the error that comes if no packet was waiting
	return errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0),
		write(appendLength(nil, number, 0, math.MaxInt32)))
}

// failureVerdict is the verdict for a packet that cannot be judged.
func (cfg *Config) failureVerdict() kernelVerdict {
	if cfg.FailClosed {
		return kernelVerdict{code: nfqueue.NfDrop}
	}
	return kernelVerdict{code: nfqueue.NfAccept}
}
