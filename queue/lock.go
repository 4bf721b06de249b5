package queue

import (
	"errors"
	"fmt"
	"io"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// lockGroup is the NFLOG group that a gateway holds. Nothing is logged to it.
const lockGroup = 42607

var errLocked = errors.New("another aggfw gateway is already running in this network namespace; stop it first")

// takeLock keeps other gateways off the table, whichever queues they would use.
// An NFLOG group makes the lock because, unlike a file, it belongs to the network
// namespace and dies with its holder, and unlike an abstract socket it cannot be
// taken by a user with no privileges.
func takeLock() (io.Closer, error) {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("cannot look for another gateway: %w", err)
	}
	const (
		logConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1 // NFULNL_MSG_CONFIG
		command   = 1                            // NFULA_CFG_CMD
		bind      = 1                            // NFULNL_CFG_CMD_BIND
	)
	_, err = conn.Execute(netlink.Message{
		Header: netlink.Header{Type: logConfig, Flags: netlink.Request | netlink.Acknowledge},
		Data:   appendAttribute(appendNfgenmsg(nil, lockGroup), command, []byte{bind}),
	})
	// On a kernel with no NFLOG, only the queues keep two gateways apart.
	if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EBUSY) {
		conn.Close()
		return nil, errLocked
	}
	return conn, nil
}
