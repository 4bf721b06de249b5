package queue

import (
	"time"

	"github.com/mdlayher/netlink"

	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/nflog"
	"aggfw/internal/netfilter/nft"
)

// extend attaches the Handler's extra rules, if it has any. The interface is internal, so
// only aggfw's own Handler can.
func (q *Queue) extend(h Handler) error {
	provider, ok := h.(extension.Provider)
	if !ok {
		return nil
	}
	if q.table.extension = provider.Extension(); q.table.extension == nil {
		return nil
	}
	return q.table.extension.Attach(extensionTable{q})
}

// extensionTable is a Queue's table, as its extension sees it.
type extensionTable struct{ *Queue }

func (extensionTable) Name() string { return tableName }

func (e extensionTable) Commit(changes []netlink.Message, done func()) error {
	e.table.mu.Lock()
	defer e.table.mu.Unlock()
	tx := nft.NewTransaction()
	err := tx.Append(changes...)
	if err == nil {
		err = e.table.commit(tx, e.table.manifest.Load())
	}
	if err == nil {
		done()
	}
	return err
}

func (e extensionTable) OpenPaths() (extension.Paths, error) {
	ps, err := openPaths(e.links)
	return &copyPaths{paths: ps}, err
}

// copyPaths looks up the interfaces and routes of packets that NFLOG copied.
type copyPaths struct {
	*paths
	queued queued
	packet Packet
}

func (c *copyPaths) Of(copied *nflog.Packet, withMTU bool) extension.Path {
	c.queued = queued{
		hook: copied.Hook, data: copied.Data, mark: copied.Mark, uid: copied.UID,
		in: copied.In, out: copied.Out, inPort: copied.InPort, outPort: copied.OutPort,
	}
	c.queued.parse()
	p := &c.packet
	*p = Packet{Time: time.Now()}
	c.describe(p, &c.queued)
	p.LookUpOutPort()
	path := extension.Path{
		In: p.In.Name, Out: p.Out.Name, InMTU: p.In.MTU, OutMTU: p.Out.MTU, InPort: p.InPort, OutPort: p.OutPort, Local: p.Local, Routed: p.Routed,
	}
	if withMTU {
		path.MTU = p.PathMTU()
	}
	return path
}
