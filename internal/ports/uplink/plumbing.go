package uplink

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
)

// plumbing is what the mirred hook puts in the kernel: two veth pairs, and filters.
type plumbing struct {
	nl      *netlink.Handle
	name    string // of the uplink
	passage *detour.Passage
	sniffer *detour.Sniffer
	ports   *detour.Ports
	keeper  *keeper
	gate    *socketGate

	mu       sync.Mutex
	out, in  *detour.Pair // nil before the first attach
	set      detour.Set   // on the uplink; its Device is 0 while not attached
	filters  [2]int       // on the near ends
	header   int
	diverted []detour.Port
}

func pairNames(uplink string, inbound bool) (near, far string) {
	if inbound {
		return deviceName(uplink + "+3"), deviceName(uplink + "+4")
	}
	return deviceName(uplink + "+1"), deviceName(uplink + "+2")
}

// removePairs also ends the keeper of a daemon that has gone.
func removePairs(nl *netlink.Handle, uplink string) (err error) {
	for _, inbound := range []bool{false, true} {
		near, _ := pairNames(uplink, inbound)
		pair, findErr := detour.FindPair(nl, near)
		if err = errors.Join(err, findErr); pair != nil {
			err = errors.Join(err, unlessGone(nl.LinkDel(pair.Near)))
		}
	}
	return err
}

func (m *plumbing) attach(uplink netlink.Link, header int) (via int, anew bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	attrs := uplink.Attrs()
	c, err := readClsact(m.nl, attrs.Index)
	if err == nil && !c.serves(egress) {
		return 0, false, ingressInTheWay(attrs.Name, hookMirred)
	}
	if err == nil {
		anew, err = m.install(c, uplink, header)
	}
	if err != nil {
		// Filters that may lead nowhere cannot stay.
		m.set.Device = 0
		return 0, false, errors.Join(fmt.Errorf("attach to %s: %w", attrs.Name, err), removeFilters(m.nl, attrs.Index, false))
	}
	return m.out.Far.Attrs().Index, anew, nil
}

// install takes over what an earlier process left, without letting a packet past.
func (m *plumbing) install(c *clsact, uplink netlink.Link, header int) (anew bool, err error) {
	first := m.out == nil
	intact, err := m.raisePairs()
	if err == nil {
		err = m.in.Mimic(m.nl, uplink.Attrs().HardwareAddr)
	}
	if err != nil || intact && c.index == m.set.Device && c.detour.Filters == m.set.Filters {
		return false, err
	}
	if m.set.Device != 0 && m.set.Device != c.index { // it was renamed
		if err := removeFilters(m.nl, m.set.Device, false); err != nil {
			return false, err
		}
	}
	table := m.passage.Table
	table.Uplink.Store(int32(c.index))
	table.Header.Store(int32(header))
	table.Out.Store(int32(m.out.Far.Attrs().Index))
	table.In.Store(int32(m.in.Far.Attrs().Index))
	m.header = header
	m.gate.fit(header)
	if err := errors.Join(m.passage.Out.Bind(m.out.Far.Attrs().Index), m.passage.In.Bind(m.in.Far.Attrs().Index)); err != nil {
		return false, err
	}
	if table.Lease() == 0 { // packets wait for the pipeline, unless that is slow to start
		table.SetLease(packet.Now() + leaseTime)
	}
	if first {
		m.diverted = m.ports.Inherit(c.detour.Ports, m.set.Classifier)
	}
	if err := errors.Join(m.keeper.start(), m.keeper.claim(m.nl, m.out)); err != nil {
		return false, err
	}
	for i, pair := range []*detour.Pair{m.out, m.in} {
		back := detour.Set{Classifier: m.set.Classifier, Device: pair.Near.Attrs().Index}
		near, err := readClsact(m.nl, back.Device)
		if err == nil {
			err = near.create()
		}
		if err == nil {
			err = back.Return(m.nl, &near.detour, c.index, pair == m.in)
		}
		if m.filters[i] = back.Filters; err != nil {
			return false, err
		}
	}
	m.set.Device = c.index
	if err := m.divert(c, m.diverted); err != nil {
		return false, err
	}
	if len(c.ours) == 0 {
		return true, nil
	}
	// A BPF hook's guard would drop what this process sends.
	c.detour, c.owned = detour.Found{}, false
	return true, c.remove(false)
}

// raisePairs makes the pairs or finds them, and reports whether they are as it left them.
func (m *plumbing) raisePairs() (intact bool, err error) {
	intact = true
	for i, known := range []**detour.Pair{&m.out, &m.in} {
		near, far := pairNames(m.name, known == &m.in)
		pair, err := detour.MakePair(m.nl, near, far)
		if err != nil {
			return false, err
		}
		if m.in == nil && known == &m.out {
			if err := m.keeper.dismissOthers(m.nl, pair); err != nil {
				return false, err
			}
		}
		c, err := readClsact(m.nl, pair.Near.Attrs().Index)
		intact = intact && err == nil && *known != nil && c.detour.Filters == m.filters[i]
		*known = pair
		if err := pair.Up(m.nl); err != nil {
			return false, err
		}
	}
	return intact, nil
}

// divert replaces the uplink's filters.
func (m *plumbing) divert(c *clsact, ports []detour.Port) error {
	if err := c.create(); err != nil {
		return err
	}
	if err := m.set.Divert(m.nl, &c.detour, m.out, m.in, ports, c.owned); err != nil {
		return errors.Join(err, removeQdiscIfOurs(c))
	}
	return m.publish(ports)
}

// removeQdiscIfOurs is for when no filter may have come to say that it is.
func removeQdiscIfOurs(c *clsact) error {
	if !c.owned || c.others > 0 {
		return nil
	}
	return unlessGone(c.nl.QdiscDel(c.qdisc()))
}

func (m *plumbing) publish(ports []detour.Port) error {
	m.diverted = ports
	defer m.ports.Diverted(ports)
	return m.sniffer.Attach(m.set.Device, m.header, &detour.Shaping{ByPort: m.set.Classifier.ByPort(), Diverted: ports})
}

// followPorts diverts the ports that the data path asks for.
func (m *plumbing) followPorts(done <-chan struct{}, log *slog.Logger) {
	var wanted []detour.Port
	var retry <-chan time.Time
	for {
		select {
		case <-done:
			return
		case wanted = <-m.ports.Wanted:
		case <-retry:
		}
		failed, err := retry != nil, m.setPorts(wanted)
		if retry = nil; err != nil {
			retry = time.After(retryTime)
			if !failed {
				log.Error("cannot divert a port; trying on", "interface", m.name, "error", err)
			}
		}
	}
}

func (m *plumbing) setPorts(wanted []detour.Port) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.set.Device == 0 {
		m.diverted = wanted
		return nil
	}
	if slices.ContainsFunc(m.diverted, func(p detour.Port) bool { return !slices.Contains(wanted, p) }) {
		c, err := readClsact(m.nl, m.set.Device)
		if err != nil {
			return err
		}
		return m.divert(c, wanted)
	}
	for _, port := range wanted {
		if !slices.Contains(m.diverted, port) {
			if err := m.set.AddPort(port); err != nil {
				return err
			}
			m.diverted = append(slices.Clip(m.diverted), port)
		}
	}
	return m.publish(m.diverted)
}

// detach leaves all the filters if the guard is to stay, since the keeper is the guard.
func (m *plumbing) detach(keepGuard bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	index := m.set.Device
	if keepGuard || index == 0 {
		return nil
	}
	m.set.Device = 0
	return removeFilters(m.nl, index, false)
}
