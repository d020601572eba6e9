package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// reorderWindow is how long a sample of SEDP supersedes those numbered below it.
// After that a lower number means that its writer has restarted.
const reorderWindow = 10 * time.Second

// An entry is an endpoint in the table.
type entry struct {
	rtps.Endpoint
	owner       *participant
	writer      bool
	sample      announcement
	unconfirmed bool
	unlisted    bool // its participant's list of nodes has been fetched for it
}

// An announcement identifies the sample of SEDP that something was learnt from.
type announcement struct {
	by  rtps.Prefix
	seq int64
	at  time.Duration
}

func (s announcement) supersedes(later announcement) bool {
	return s.by == later.by && s.seq > later.seq && later.at-s.at < reorderWindow
}

// announce adds or updates an endpoint.
func (t *Table) announce(sample announcement, p *participant, info rtps.Endpoint, writer bool) {
	if disposal, ok := t.disposed.find(info.GUID); ok && disposal.supersedes(sample) {
		return
	}
	e := &entry{Endpoint: info, owner: p, writer: writer, sample: sample}
	need := quota{endpoints: 1, nameBytes: e.nameBytes()}
	old := p.endpoints[info.GUID.Entity]
	if old != nil {
		if old.sample.supersedes(sample) {
			return
		}
		old.sample = sample
		old.confirm()
		if old.same(e) {
			return
		}
		need = quota{nameBytes: need.nameBytes - old.nameBytes()}
	}
	if !t.makeRoom(p.quota, need) {
		p.obscure = p.obscure || !writer
		return
	}
	if old != nil {
		t.removeEndpoint(old)
	}
	key := topicKey{e.Topic, writer}
	if t.topics[key] == nil {
		t.topics[key] = map[*entry]struct{}{}
	}
	t.topics[key][e] = struct{}{}
	p.endpoints[info.GUID.Entity] = e
	if writer && e.Topic == nodesTopic {
		p.nodes.writer = e
	}
	p.quota.endpoints++
	p.quota.nameBytes += e.nameBytes()
	t.disposed.remove(info.GUID)
	t.version.Add(1)
	if t.watch != nil {
		t.watch(info, writer)
	}
}

// withdraw disposes an endpoint, whose announcement may be yet to come.
func (t *Table) withdraw(sample announcement, sender *participant, guid rtps.GUID) {
	p := t.participants[guid.Prefix]
	if p == nil || !p.speaksThrough(sender) || guid.Entity == rtps.EntityParticipant {
		return
	}
	if e := p.endpoints[guid.Entity]; e != nil {
		if e.sample.supersedes(sample) {
			return
		}
		t.removeEndpoint(e)
	}
	t.disposed.add(guid, sample)
}

func (t *Table) removeEndpoint(e *entry) {
	e.confirm()
	key := topicKey{e.Topic, e.writer}
	if delete(t.topics[key], e); len(t.topics[key]) == 0 {
		delete(t.topics, key)
	}
	delete(e.owner.endpoints, e.GUID.Entity)
	if e.owner.nodes.writer == e {
		e.owner.nodes.writer = nil
	}
	e.owner.quota.endpoints--
	e.owner.quota.nameBytes -= e.nameBytes()
	if !e.owner.lapsed {
		t.version.Add(1)
	}
}

func (e *entry) confirm() {
	if e.unconfirmed {
		e.unconfirmed = false
		e.owner.unconfirmed--
	}
}

func (e *entry) nameBytes() int {
	const stringHeader = 16
	n := len(e.Topic) + len(e.Type)
	for _, name := range e.Partitions {
		n += stringHeader + len(name)
	}
	return n
}

func (e *entry) same(o *entry) bool {
	return e.writer == o.writer && e.Topic == o.Topic && e.Type == o.Type &&
		e.Reliable == o.Reliable && e.Durability == o.Durability && slices.Equal(e.Partitions, o.Partitions) &&
		e.History == o.History && e.Lifespan == o.Lifespan && e.ManualLease == o.ManualLease &&
		slices.Equal(e.Unicast, o.Unicast) && slices.Equal(e.Multicast, o.Multicast)
}

func (e *entry) export() Endpoint {
	p := e.owner
	out := Endpoint{
		GUID: e.GUID, Topic: e.Topic, Type: e.Type, Reliable: e.Reliable, Local: p.local,
		Durable: e.Durability > 0, History: e.History, Lifespan: e.Lifespan, ManualLease: e.ManualLease,
		Domain: p.info.Domain, Unicast: e.Unicast, Multicast: e.Multicast, Addr: p.addr(),
	}
	if len(e.Unicast) == 0 {
		out.Unicast, out.GroupOnly = p.info.Unicast, len(e.Multicast) > 0
		// One that lists only unicast locators has chosen to do without multicast.
		if len(e.Multicast) == 0 {
			out.Multicast = p.info.Multicast
		}
	}
	return out
}

func (e *entry) receivesAt(addr netip.Addr) bool {
	out := e.export()
	return e.owner.sendsFrom(addr) || hasAddr(out.Unicast, addr) || hasAddr(out.Multicast, addr)
}

func hasAddr(list []netip.AddrPort, addr netip.Addr) bool {
	return slices.ContainsFunc(list, func(a netip.AddrPort) bool { return a.Addr() == addr })
}
