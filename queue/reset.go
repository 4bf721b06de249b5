package queue

import (
	"errors"
	"fmt"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// A resetter rations rejections, and sends the resets that the kernel will not:
// those to a rejected segment's receiver.
type resetter struct {
	limit  *rate.Limiter
	v4, v6 *socket.Conn // nil if there is no such socket to be had
}

func openResetter(cfg Config) (*resetter, error) {
	r := &resetter{limit: rate.NewLimiter(rate.Limit(cfg.ResetsPerSecond), cfg.ResetsPerSecond)}
	var err4, err6 error
	r.v4, err4 = openRaw(cfg, unix.AF_INET)
	r.v6, err6 = openRaw(cfg, unix.AF_INET6)
	switch err := errors.Join(err4, err6); {
	case errors.Is(err, unix.EPERM):
		cfg.Logger.Warn("without CAP_NET_RAW a reject resets only the sender of the segment")
	case err != nil:
		r.Close()
		return nil, fmt.Errorf("cannot open a raw socket for resets: %w", err)
	}
	return r, nil
}

func openRaw(cfg Config, family int) (*socket.Conn, error) {
	// IPPROTO_RAW takes whole IP packets, and receives nothing.
	c, err := socket.Socket(family, unix.SOCK_RAW, unix.IPPROTO_RAW, "raw", nil)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, nil
	} else if err != nil || !cfg.Input && !cfg.Output {
		return c, err
	}
	if err := c.SetsockoptInt(unix.SOL_SOCKET, unix.SO_MARK, int(markField(cfg.MarkBit).set(0, signalOwn))); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (r *resetter) Close() (err error) {
	for _, c := range []*socket.Conn{r.v4, r.v6} {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}

// send sends an IP packet without waiting, and reports whether it went. A
// link-local address is taken to be on the given interface.
func (r *resetter) send(packet []byte, link uint32) (sent bool) {
	var (
		conn *socket.Conn
		to   unix.Sockaddr
	)
	switch {
	case len(packet) >= 20 && packet[0]>>4 == 4:
		conn, to = r.v4, &unix.SockaddrInet4{Addr: [4]byte(packet[16:])}
	case len(packet) >= 40 && packet[0]>>4 == 6:
		conn, to = r.v6, &unix.SockaddrInet6{Addr: [16]byte(packet[24:]), ZoneId: link}
	}
	if conn == nil {
		return false
	}
	raw, err := conn.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { sent = unix.Sendto(int(fd), packet, unix.MSG_DONTWAIT, to) == nil })
	}
	return sent && err == nil
}
