package queue

import (
	"bytes"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"go.uber.org/goleak"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

func needEdits(t *testing.T) {
	if MayDiscardEdits() {
		testenv.Missing(t, "root: in a user namespace the kernel may discard edited packets")
	}
}

func TestEachPacketOfABatchGetsItsOwnVerdict(t *testing.T) {
	needEdits(t)
	for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		r := newRig(t)
		p := r.probes(f)
		// Every alignment, and enough bytes to need several writes.
		edited := func(port uint16) []byte {
			spec := p.spec(port, segment.SYN)
			spec.Data = bytes.Repeat([]byte{byte(port)}, 8000+int(port))
			return spec.Append(nil)
		}
		check(t, r.Client.Ifaces[0].SetMTU(9000))
		check(t, r.Server.Ifaces[0].SetMTU(9000))
		r.open(testConfig(), func(packet *Packet) Verdict {
			return []Verdict{{}, {Action: Drop}, {Data: edited(portOf(packet))}}[portOf(packet)%3]
		})
		ports := span(1, 3*batchSize)
		p.syns(ports...) // they wait, so the batches are full
		r.run()

		p.expect(slices.DeleteFunc(ports, func(port uint16) bool { return port%3 == 1 })...)
		for _, s := range received(p.atServer) {
			want := p.spec(s.Src.Port(), segment.SYN).Append(nil)
			if s.Src.Port()%3 == 2 {
				want = edited(s.Src.Port())
			}
			if !bytes.Equal(s.TCP(), parse(want).TCP()) {
				t.Errorf("%v: the segment from port %d is not the one in its verdict", f, s.Src.Port())
			}
		}
		if got, want := r.counts(), (WorkerStats{Queue: 100, Packets: 3 * batchSize}); got != want {
			t.Errorf("%v: counted %+v, want %+v", f, got, want)
		}
	}
}

func TestAPanicCostsThatPacketAlone(t *testing.T) {
	bothModes(t, func(t *testing.T, cfg Config) {
		r := newRig(t).open(cfg, func(p *Packet) Verdict {
			if portOf(p) == 2 {
				panic("a bug")
			}
			return Verdict{}
		})
		p := r.probes(lab.IPv4)
		p.syns(1, 2, 3)
		r.run()
		p.syns(4)
		if cfg.FailClosed {
			p.expect(1, 3, 4)
		} else {
			p.expect(1, 2, 3, 4)
		}
		if got, want := r.counts(), (WorkerStats{Queue: 100, Packets: 4, Panics: 1, Unjudged: 1}); got != want {
			t.Errorf("counted %+v, want %+v", got, want)
		}
		check(t, r.Healthy())
	})
}

// hangOn returns a handler that hangs on one port until it is released. Port 1 is
// dropped, and the one that hangs gets the opposite of the failure mode.
func hangOn(t *testing.T, cfg *Config, port uint16) (_ handlerFunc, release func()) {
	cfg.StuckAfter = 400 * time.Millisecond
	released := make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return func(p *Packet) Verdict {
		from := portOf(p)
		if from == port {
			<-released
		}
		if from == 1 || from == port && !cfg.FailClosed {
			return Verdict{Action: Drop}
		}
		return Verdict{}
	}, release
}

func TestPacketsBehindAHungWorkerMeetTheFailureMode(t *testing.T) {
	bothModes(t, func(t *testing.T, cfg Config) {
		handler, release := hangOn(t, &cfg, 3)
		r := newRig(t).open(cfg, handler)
		p := r.probes(lab.IPv4)
		p.syns(span(1, 2*batchSize)...) // before it, behind it in its batch, and still unread
		r.run()
		eventually(t, "the worker to be reported", func() bool { return r.Healthy() != nil })
		p.syns(100)
		want := []uint16{2}
		if !cfg.FailClosed {
			want = append(span(2, 2*batchSize-1), 100)
		}
		p.expect(want...)

		release()
		eventually(t, "the worker to be back", func() bool { return r.Healthy() == nil && !r.workers[0].standbyActive.Load() })
		p.syns(1, 101)
		p.expect(append(want, 101)...)
		// A second verdict for any packet would have been counted as late.
		if got, want := r.counts(), (WorkerStats{Queue: 100, Packets: 2*batchSize + 3, Unjudged: 2*batchSize - 1}); got != want {
			t.Errorf("counted %+v, want %+v", got, want)
		}
	})
}

func TestConnectionsCompleteBehindAHungWorkerWhenOpen(t *testing.T) {
	cfg := testConfig()
	handler, _ := hangOn(t, &cfg, 3)
	r := newRig(t).open(cfg, handler).run()
	r.probes(lab.IPv4).syns(3)
	client, server := r.through(lab.IPv6)
	say(t, client, server, "hello")
	if err := r.Healthy(); err == nil || !strings.Contains(err.Error(), "queue 100 is stuck") {
		t.Errorf("Healthy: %v", err)
	}
}

func TestAHandlerThatIsSlowWithEveryPacketSheds(t *testing.T) {
	cfg := testConfig()
	cfg.StuckAfter = 200 * time.Millisecond
	r := newRig(t).open(cfg, func(*Packet) Verdict {
		time.Sleep(cfg.StuckAfter / 2)
		return Verdict{}
	})
	p := r.probes(lab.IPv4)
	p.syns(span(1, 200)...)
	r.run()
	p.expect(span(1, 200)...)
	if n := r.counts().Unjudged; n < 200-batchSize {
		t.Errorf("only %d of 200 packets were spared the wait", n)
	}
}

func TestStoppingAnswersWhatIsQueued(t *testing.T) {
	bothModes(t, func(t *testing.T, cfg Config) {
		stopping := make(chan struct{})
		r := newRig(t).open(cfg, func(p *Packet) Verdict {
			<-stopping
			return Verdict{Action: Action(portOf(p) % 2)}
		}).run()
		p := r.probes(lab.IPv4)
		ports := span(1, 3*batchSize)
		p.syns(ports...)
		eventually(t, "all to be queued", func() bool { return r.kernel().Waiting == len(ports) })
		stopped := make(chan error)
		go func() { stopped <- r.stop() }()
		eventually(t, "the queue to be shut", r.workers[0].draining.Load)
		p.syns(1001) // too late to be queued
		close(stopping)
		check(t, <-stopped)

		want := slices.DeleteFunc(ports, func(port uint16) bool { return port%2 == 1 })
		if !cfg.FailClosed {
			want = append(want, 1001)
		}
		p.expect(want...)
	})
}

func TestStoppingDoesNotWaitForAHungWorker(t *testing.T) {
	cfg := testConfig()
	handler, _ := hangOn(t, &cfg, 2)
	r := newRig(t).open(cfg, handler)
	p := r.probes(lab.IPv4)
	p.syns(2, 3)
	check(t, r.run().stop())
	p.expect(2, 3)
}

func TestAFullQueueMeetsTheFailureModeAndIsCounted(t *testing.T) {
	bothModes(t, func(t *testing.T, cfg Config) {
		const sent = 200
		cfg.Length = 20
		r := newRig(t).open(cfg, acceptAll)
		p := r.probes(lab.IPv4)
		p.syns(span(1, sent)...)
		held := r.kernel().Waiting
		if held < int(cfg.Length)-1 || held > 2*int(cfg.Length) {
			t.Errorf("%d packets wait in a queue of %d", held, cfg.Length)
		}
		if s := r.counts(); s.KernelDrops != uint64(sent-held) || s.Depth < uint64(held/2) || s.Depth > uint64(held) {
			t.Errorf("counted %+v with %d of %d packets waiting", s, held, sent)
		}
		r.run()
		want := span(1, sent)
		if cfg.FailClosed {
			want = want[:held]
		}
		p.expect(want...)
		p.syns(1000)
		p.expect(append(want, 1000)...)
	})
}

func TestAVerdictForADiscardedPacketIsSurvived(t *testing.T) {
	judging, discarded := make(chan struct{}), make(chan struct{})
	r := newRig(t)
	r.nft("add table inet other; add chain inet other c { type filter hook forward priority 0; }")
	r.open(testConfig(), func(p *Packet) Verdict {
		if portOf(p) == 1 {
			close(judging)
			<-discarded
		}
		return Verdict{}
	}).run()
	p := r.probes(lab.IPv4)
	p.syns(1)
	<-judging
	r.nft("delete table inet other")
	eventually(t, "the kernel to discard the packet", func() bool { return r.kernel().Waiting == 0 })
	p.syns(2) // it and the error come in one batch
	close(discarded)
	p.expect(2)
	eventually(t, "the late verdict to be counted", func() bool { return r.counts().LateVerdicts == 1 })
}

func TestAPacketTooLongToCopyNeverGoesBackShort(t *testing.T) {
	needEdits(t)
	cfg := testConfig()
	cfg.FailClosed = true
	r := newRig(t).open(cfg, func(p *Packet) Verdict {
		if portOf(p)%2 == 0 {
			return Verdict{Data: p.Data}
		}
		return Verdict{}
	}).run()
	check(t, r.Client.Ifaces[0].SetMTU(0xffff))
	check(t, r.Server.Ifaces[0].SetMTU(0xffff))
	p := r.probes(lab.IPv4)
	data := bytes.Repeat([]byte{0xaa}, 0xffff)
	for port, length := range []int{1: 0xffff, 2: 0xffff, 3: maxPayload, 4: maxPayload, 5: maxPayload + 1, 6: maxPayload + 1} {
		if port > 0 {
			spec := p.spec(uint16(port), segment.SYN)
			spec.Data = data[:length-40]
			check(t, r.Client.Ifaces[0].Send(spec.Append(nil)))
			p.arrived() // one is as much as a short queue holds
		}
	}
	p.expect(1, 3, 4, 5)
	for _, s := range received(p.atServer) {
		if !bytes.HasPrefix(data, s.Data()) || len(s.Packet()) < maxPayload {
			t.Errorf("the packet from port %d was damaged", s.Src.Port())
		}
	}
	if n := r.counts().Unjudged; n != 2 {
		t.Errorf("%d packets counted as unjudged, want 2", n)
	}
}

func TestPacketsNameTheirInterfacesAsTheyChange(t *testing.T) {
	var seen log[[2]Link]
	r := newRig(t).open(testConfig(), func(p *Packet) Verdict {
		seen.add([2]Link{p.In, p.Out})
		return Verdict{}
	}).run()
	p := r.probes(lab.IPv4)
	sees := func(in, out Link) bool {
		p.syns(1)
		p.arrived()
		return slices.Equal(seen.take(), [][2]Link{{in, out}})
	}
	if !sees(Link{"lan", 1500}, Link{"wan", 1500}) {
		t.Fatal("the first packet does not name lan and wan")
	}
	check(t, r.gateway.Ifaces[1].SetMTU(1300))
	eventually(t, "the new MTU", func() bool { return sees(Link{"lan", 1500}, Link{"wan", 1300}) })

	lan, err := r.gateway.Netlink.LinkByName("lan")
	check(t, err)
	for _, step := range []func(netlink.Link) error{
		r.gateway.Netlink.LinkSetDown,
		func(l netlink.Link) error { return r.gateway.Netlink.LinkSetName(l, "guests") },
		r.gateway.Netlink.LinkSetUp,
	} {
		check(t, step(lan))
	}
	eventually(t, "the new name", func() bool {
		p.syns(1)
		return slices.Contains(seen.take(), [2]Link{{"guests", 1500}, {"wan", 1300}})
	})
}

func TestNoGoroutineOutlivesTheQueue(t *testing.T) {
	r, cfg := newRig(t), testConfig()
	cfg.Workers = 3
	before := goleak.IgnoreCurrent()
	check(t, r.open(cfg, acceptAll).Close())
	r.open(cfg, acceptAll).run()
	r.through(lab.IPv4)
	check(t, r.stop())
	eventually(t, "the goroutines to end", func() bool { return goleak.Find(before) == nil })
	if n := r.kernel().Queues; n != 0 {
		t.Errorf("%d queues are still bound", n)
	}
}
