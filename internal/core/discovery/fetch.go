package discovery

import (
	"net/netip"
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

// An sedpReader is our reliable reader of one SEDP writer. What has been
// received is in the table, which also sees the answers that a firewall keeps
// from us.
type sedpReader struct {
	count                int32
	received, heartbeats uint32 // the history's, when last looked at
	progressed           bool   // something new came since the last request
	due                  time.Duration
	retry                time.Duration
}

var sedpReaderIDs = map[rtps.EntityID]rtps.EntityID{
	rtps.PublicationsWriter:  rtps.PublicationsReader,
	rtps.SubscriptionsWriter: rtps.SubscriptionsReader,
}

type request struct {
	to      netip.AddrPort
	message []byte
}

// fetch asks for what is missing, and reports whether anything is.
func (r *round) fetch(now time.Duration) (busy bool) {
	var requests []request
	r.table.mu.RLock()
	for prefix, to := range r.asked {
		p := r.table.participants[prefix]
		if p == nil || p.lapsed || p.complete() {
			continue
		}
		busy = true
		for writer := range sedpReaderIDs {
			if r.targets[to].sent > 0 && p.lacks(writer) && r.due(now, p, writer, to) {
				requests = append(requests, request{to, r.request(p, writer)})
			}
		}
	}
	r.table.mu.RUnlock()
	for _, q := range requests {
		r.net.send(q.message, q.to, r.peers[q.to.Addr()].route)
	}
	return busy
}

// due reports whether to send a request now. While answers are coming it is
// not, or a slow link would carry each of them many times. A heartbeat marks
// their end.
func (r *round) due(now time.Duration, p *participant, writer rtps.EntityID, to netip.AddrPort) bool {
	h, key := p.history(writer), rtps.GUID{Prefix: p.prefix, Entity: writer}
	f := r.readers[key]
	if f == nil {
		f = &sedpReader{received: h.received, heartbeats: h.heartbeats, retry: firstRetry, due: now}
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
func (r *round) request(p *participant, writer rtps.EntityID) []byte {
	h, guid := p.history(writer), rtps.GUID{Prefix: p.prefix, Entity: writer}
	count := r.readers[guid].count
	ack := rtps.AckNack{Reader: sedpReaderIDs[writer], Writer: writer, Missing: h.missing(), Count: count}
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
