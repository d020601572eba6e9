package evidence

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/rtps"
)

const (
	upkeepEvery = 200 * time.Millisecond
	maxProbers  = 16
)

// Options configure Watch.
type Options struct {
	Duration time.Duration
	// Interface, unless empty, is the only one through which other hosts are
	// pinged or asked. All are watched.
	Interface string
	Ping      bool // send ICMP echoes to the hosts that samples are exchanged with
	Ask       bool // announce a DDS participant, to learn the topics of running nodes
}

type watch struct {
	Options
	start   time.Time
	table   *discovery.Table
	links   []*traffic
	probers map[proberKey]*prober
	helpers sync.WaitGroup

	mu        sync.Mutex
	announced map[rtps.GUID]bool // whether each is a writer
}

type proberKey struct {
	link *traffic
	host netip.Addr
}

// Watch watches the network, and fills in all but the daemon, the config and
// the kernel.
func Watch(ctx context.Context, o Options) (*Evidence, error) {
	links, err := readLinks()
	if err != nil {
		return nil, err
	}
	if o.Interface != "" && !slices.ContainsFunc(links, func(l link) bool { return l.Name == o.Interface }) {
		return nil, absent(o.Interface, links)
	}
	capture, err := openCapture()
	if err != nil {
		return nil, err
	}
	defer capture.conn.Close()
	w := &watch{Options: o, start: time.Now(), probers: map[proberKey]*prober{}, announced: map[rtps.GUID]bool{}}
	w.table = discovery.NewWatchedTable(w.announce)
	byIndex := map[int]*traffic{}
	var spokenOn []string
	for _, l := range links {
		t := newTraffic(l, w.table, w.start)
		// A container's own traffic would make its nodes look remote.
		if w.links = append(w.links, t); !l.Inner || l.Name == o.Interface {
			byIndex[l.index] = t
		}
		if w.speaksOn(t) {
			spokenOn = append(spokenOn, l.Name)
		}
	}

	helping, stop := context.WithCancel(ctx)
	defer w.helpers.Wait()
	defer stop()
	var h host
	w.helpers.Go(func() { h.queues = sampleQueues(helping, o.Duration, spokenOn) })
	if o.Ask {
		w.wantIdleNodes()
		w.helpers.Go(func() {
			_ = discovery.Ask(helping, w.table, discovery.AskOptions{Interfaces: func() []string { return spokenOn }, Now: w.now}) // it never fails
		})
	}
	for left := o.Duration; left > 0; left = o.Duration - w.now() {
		err := capture.read(time.Now().Add(min(left, upkeepEvery)), func(f *frame) {
			if t := byIndex[f.index]; t != nil {
				t.frame(f)
			}
		})
		if err != nil {
			return nil, err
		} else if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		w.upkeep(helping)
	}
	end, missed := time.Now(), capture.missed()
	stop()
	w.helpers.Wait()
	e := w.summarize(end, &h)
	e.Missed = missed
	return e, nil
}

func absent(name string, links []link) error {
	var names []string
	for _, l := range links {
		names = append(names, l.Name)
	}
	return fmt.Errorf("%s is no interface to other hosts; this host has %s", name, cmp.Or(strings.Join(names, ", "), "none"))
}

func (w *watch) now() time.Duration { return time.Since(w.start) }

func (w *watch) speaksOn(t *traffic) bool {
	return t.Name == w.Interface || w.Interface == "" && t.Up && !t.Inner
}

func (w *watch) announce(e rtps.Endpoint, writer bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.announced) < 2*discovery.MaxEndpoints {
		w.announced[e.GUID] = writer
	}
}

// wantIdleNodes has the nodes asked that send nothing, and so would never be.
// It reports a writer that no node has as seen on its way to the group of
// discovery, in each domain in which a local node listens there.
func (w *watch) wantIdleNodes() {
	const firstPort, domainGain, firstEphemeral = 7400, 250, 32768
	nobody := rtps.GUID{Prefix: rtps.Prefix{11: 1}, Entity: 0x103}
	for _, s := range readSockets(unix.IPPROTO_UDP) {
		if s.port < firstPort || s.port >= firstEphemeral || (s.port-firstPort)%domainGain != 0 {
			continue
		}
		for _, t := range w.links {
			for _, group := range t.groups {
				if i := slices.IndexFunc(t.addrs, func(a netip.Addr) bool { return a.Is4() == group.Is4() }); i >= 0 && w.speaksOn(t) {
					w.table.Wanted(0, nobody, netip.AddrPortFrom(t.addrs[i], 0), netip.AddrPortFrom(group, s.port), false)
				}
			}
		}
	}
}

// upkeep has the writers named that have been seen, and their readers' hosts pinged.
func (w *watch) upkeep(ctx context.Context) {
	loads := map[proberKey]*stream{}
	for _, t := range w.links {
		for key, s := range t.streams {
			if key.writer != (rtps.GUID{}) {
				w.table.Wanted(w.now(), key.writer, key.src, key.dst, key.inbound)
			}
			if !key.inbound {
				w.table.Sending(w.now(), key.src, key.dst)
			}
			for _, addr := range t.hosts(key) {
				sum := obtain(loads, proberKey{t, addr})
				sum.bytes, sum.largest, sum.fragments = sum.bytes+s.bytes, max(sum.largest, s.largest), sum.fragments || s.fragments
			}
		}
	}
	for key, load := range loads {
		p := w.probers[key]
		if p == nil {
			if !w.Ping || !w.speaksOn(key.link) || len(w.probers) >= maxProbers {
				continue
			}
			p = newProber(key.host, key.link.MTU)
			w.probers[key] = p
			w.helpers.Go(func() { p.run(ctx, key.link.Name) })
		}
		p.bytes.Store(int64(load.bytes))
		p.largest.Store(int64(load.largest))
		p.fragments.Store(load.fragments)
	}
}

func (w *watch) summarize(end time.Time, h *host) *Evidence {
	e := &Evidence{Seconds: end.Sub(w.start).Seconds(), Asked: w.Ask}
	h.sockets = slices.Concat(readSockets(unix.IPPROTO_UDP), readSockets(unix.IPPROTO_TCP))
	h.owners, h.sendBuffer = socketOwners(), sendBuffers()
	for _, t := range w.links {
		out := t.summarize(e.Seconds, h)
		for i := range out.Peers {
			if p := w.probers[proberKey{t, out.Peers[i].Addr}]; p != nil {
				out.Peers[i].measure(p.pings, end)
			}
		}
		e.Interfaces = append(e.Interfaces, out)
	}
	for guid, writer := range w.announced {
		find := w.table.Reader
		if writer {
			find = w.table.Writer
		}
		if found, ok := find(guid); ok {
			e.Endpoints = append(e.Endpoints, Endpoint{found, writer, w.table.Node(guid)})
		}
	}
	slices.SortFunc(e.Endpoints, func(a, b Endpoint) int {
		x, y := a.GUID.Bytes(), b.GUID.Bytes()
		return slices.Compare(x[:], y[:])
	})
	return e
}
