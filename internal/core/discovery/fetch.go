package discovery

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/rtps"
)

const (
	// An unanswered request is repeated after firstRetry, and then ever later.
	firstRetry = 40 * time.Millisecond
	lastRetry  = 250 * time.Millisecond
	// maxNackFrags keeps a request within one small packet.
	maxNackFrags = 12
)

// A reader is our reliable reader of one writer. What has been received is in the
// table, which also sees the discovery that a firewall keeps from us.
type reader struct {
	count                int32
	received, heartbeats uint32 // the history's, when last looked at
	progressed           bool   // something new came since the last request
	began, due           time.Duration
	retry                time.Duration
	finished             bool // of a list of nodes, that has come
}

var discoveryReaders = map[rtps.EntityID]rtps.EntityID{
	rtps.ParticipantsWriter:  rtps.ParticipantsReader,
	rtps.PublicationsWriter:  rtps.PublicationsReader,
	rtps.SubscriptionsWriter: rtps.SubscriptionsReader,
}

// A feed is a writer whose history is being fetched.
type feed struct {
	owner          *participant
	writer, reader rtps.EntityID
	history        *history
	to             netip.AddrPort
}

func (f *feed) guid() rtps.GUID { return rtps.GUID{Prefix: f.owner.prefix, Entity: f.writer} }

type request struct {
	to      netip.AddrPort
	message []byte
}

// fetch asks for what is missing, and reports whether anything is.
func (r *round) fetch(now time.Duration) (busy bool) {
	r.table.mu.Lock()
	for prefix, to := range r.asked {
		switch p := r.table.participants[prefix]; {
		case p == nil || p.lapsed:
		case p.info.Role == rtps.RoleServer:
			busy = r.fetchServed(now, p, to) || busy
		case r.targets[to] != nil && r.targets[to].sent == 0:
			busy = true
		case !p.complete():
			busy = true
			for _, writer := range [...]rtps.EntityID{rtps.PublicationsWriter, rtps.SubscriptionsWriter} {
				if p.lacks(writer) {
					r.poll(now, feed{p, writer, discoveryReaders[writer], p.history(writer), to})
				}
			}
		default:
			busy = r.fetchNodes(now, p, to) || busy
		}
	}
	r.table.mu.Unlock()
	for _, q := range r.requests {
		r.net.send(q.message, q.to, r.peers[q.to.Addr()].route)
	}
	r.requests = nil
	return busy
}

// fetchServed reads a discovery server, and reports whether more is to come. That
// releases endpoints only some time after their participants were acknowledged,
// and marks no end, so it is polled for as long as the round lasts.
func (r *round) fetchServed(now time.Duration, p *participant, to netip.AddrPort) (busy bool) {
	for writer, reader := range discoveryReaders {
		h := r.table.servedHistory(p, writer)
		r.poll(now, feed{p, writer, reader, h, to})
		busy = busy || !h.complete() || h.highest == 0 && r.role == rtps.RoleSuperClient
	}
	return busy
}

// fetchNodes subscribes to a participant's list of nodes if that is wanted, and
// reports whether it is yet to come.
func (r *round) fetchNodes(now time.Duration, p *participant, to netip.AddrPort) (busy bool) {
	w, h := p.nodes.writer, &p.nodes.history
	if !r.table.wantsNodes(p) {
		return false
	}
	f := feed{p, w.GUID.Entity, nodesReader, h, to}
	// Fast DDS takes answers to an application's writer only at its port for data.
	if locators := w.export().Unicast; len(locators) > 0 && !readsSourcePort(p.prefix) {
		f.to = netip.AddrPortFrom(to.Addr(), locators[0].Port())
	}
	switch rd := r.readers[w.GUID]; {
	case rd == nil:
		*h = history{}
	case rd.finished:
		return false
	case h.complete():
		p.fetchedNodes(rd.began)
		rd.finished = true
		// Another round deals with an endpoint that is too new to be on the list.
		r.queries = slices.DeleteFunc(r.queries, func(q query) bool { return q.nodes && q.guid.Prefix == p.prefix })
		return false
	}
	if r.poll(now, f) {
		r.subscribe(now, p, to)
	}
	return true
}

// subscribe announces our reader of a participant's nodes, to it or to its servers.
func (r *round) subscribe(now time.Duration, p *participant, to netip.AddrPort) {
	announce := func(self ownParticipant, to netip.AddrPort) {
		if target := r.targets[to]; now >= target.subscribeDue && r.withinBudget(now, to) {
			r.subscriptions++
			target.subscribeDue = now + firstRetry
			r.requests = slices.Insert(r.requests, 0, request{to, self.subscription(&p.nodes.writer.Endpoint, r.subscriptions)})
		}
	}
	if p.info.Role == rtps.RoleSimple {
		if r.targets[to] != nil {
			announce(r.self, to)
		}
		return
	}
	for to, target := range r.targets {
		if target.server {
			announce(r.self.asClient(), to)
		}
	}
}

// poll asks for what a feed lacks if that is due, and reports whether it was.
func (r *round) poll(now time.Duration, f feed) bool {
	due := r.due(now, f)
	if due {
		r.requests = append(r.requests, request{f.to, r.request(f)})
	}
	return due
}

// due reports whether to send a request now. While answers are coming it is
// not, or a slow link would carry each of them many times. A heartbeat marks
// their end.
func (r *round) due(now time.Duration, from feed) bool {
	h, key, to := from.history, from.guid(), from.to
	f := r.readers[key]
	if f == nil {
		f = &reader{received: h.received, heartbeats: h.heartbeats, retry: firstRetry, began: now, due: now}
		r.readers[key], r.progressed = f, now
	}
	if h.received != f.received {
		f.received, f.progressed, f.retry, f.due, r.progressed = h.received, true, firstRetry, now+lastRetry/2, now
		return false
	}
	if prompted := h.heartbeats != f.heartbeats && (f.progressed || f.count <= 2); !prompted && now < f.due || !r.withinBudget(now, to) {
		return false
	}
	f.count++
	f.heartbeats, f.progressed, f.due, f.retry = h.heartbeats, false, now+f.retry, min(2*f.retry, lastRetry)
	return true
}

// request builds an ACKNACK, and a NACK_FRAG for each sample that has begun:
// asked for a whole sample, Cyclone DDS sends only its first fragment.
func (r *round) request(f feed) []byte {
	p, h, writer, guid := f.owner, f.history, f.writer, f.guid()
	count := r.readers[guid].count
	ack := rtps.AckNack{Reader: f.reader, Writer: writer, Missing: h.missing(), Count: count}
	if !h.lastKnown && dialect.Of(p.info.Vendor).Participant.AnswersEmptyAckNack && count%2 == 1 {
		ack.Missing = rtps.Set{}
	}
	b := ack.Append(rtps.AppendInfoDest(r.self.Append(nil), p.prefix))
	nack := rtps.NackFrag{Reader: ack.Reader, Writer: writer, Count: count * maxNackFrags}
	for i, sent := 0, 0; i < ack.Missing.Len && sent < maxNackFrags; i++ {
		var begun bool
		nack.Seq = ack.Missing.Base + int64(i)
		if nack.Missing, begun = r.table.partials.missing(sampleKey{guid, nack.Seq}); begun && ack.Missing.Has(nack.Seq) {
			b = nack.Append(b)
			nack.Count++
			sent++
		}
	}
	return b
}
