package discovery

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// plainWriters maps the discovery writers of DDS Security to the ordinary ones.
// Their samples can be read if they are only signed, but never asked for.
var plainWriters = map[rtps.EntityID]rtps.EntityID{
	rtps.SecureParticipantsWriter:  rtps.ParticipantsWriter,
	rtps.SecurePublicationsWriter:  rtps.PublicationsWriter,
	rtps.SecureSubscriptionsWriter: rtps.SubscriptionsWriter,
}

// Observe learns from a datagram that left through an interface or, if inbound,
// arrived on one. It copies what it keeps.
func (t *Table) Observe(now time.Duration, src, dst netip.AddrPort, payload []byte, inbound bool) {
	m, err := rtps.Parse(payload)
	if err != nil || isAsker(m.Prefix) {
		return
	}
	at := datagramInfo{now, src, dst, inbound}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.notePorts(at, m.Prefix)
	t.learn(at, &m)
}

// answered learns from a datagram that Ask received, and reports whether that
// was the first announcement of its sender.
func (t *Table) answered(now time.Duration, src netip.AddrPort, payload []byte, local bool) (introduced bool) {
	m, err := rtps.Parse(payload)
	if err != nil || isAsker(m.Prefix) {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	announced := func() bool { return t.participants[m.Prefix] != nil && t.participants[m.Prefix].announced }
	before := announced()
	t.learn(datagramInfo{now: now, src: src, inbound: !local}, &m)
	return !before && announced()
}

func (t *Table) learn(at datagramInfo, m *rtps.Message) {
	var sender *participant
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		writer, ok := s.Writer()
		if !ok || !writer.Entity.Builtin() {
			if p := t.lister(writer); p != nil {
				t.learnNodesFrom(at, p, s)
			}
			continue
		}
		if sender == nil {
			if sender = t.sender(at, m.Header); sender == nil {
				return
			}
		}
		sender.responsive = sender.responsive || isAsker(s.Dest) && sender.history(writer.Entity) != nil
		switch s.Kind {
		case rtps.KindData, rtps.KindDataFrag:
			t.learnData(at, sender, t.historyOf(writer, s.Dest), s)
		case rtps.KindHeartbeat, rtps.KindGap:
			t.learnRange(t.historyOf(writer, s.Dest), s)
		}
		if t.participants[m.Prefix] != sender {
			return // it said goodbye
		}
	}
}

// historyOf returns the history that a submessage for dest belongs to, or nil.
// A relayed one belongs to that of its origin.
func (t *Table) historyOf(writer rtps.GUID, dest rtps.Prefix) *history {
	switch origin := t.participants[writer.Prefix]; {
	case origin == nil || origin.info.Role != rtps.RoleServer:
		return origin.history(writer.Entity)
	case dest == t.asker && isAsker(dest):
		return t.servedHistory(origin, writer.Entity)
	}
	return nil
}

// learnRange notes which samples a history, which may be nil, consists of.
func (t *Table) learnRange(h *history, s rtps.Submessage) {
	if h == nil {
		return
	}
	if s.Kind == rtps.KindHeartbeat {
		if beat, err := rtps.ParseHeartbeat(s); err == nil {
			h.heartbeat(beat.First, beat.Last)
		}
	} else if gap, err := rtps.ParseGap(s); err == nil {
		h.add(gap.Start, gap.Also.Base)
		for from, to := gap.Also.Run(0); from < to; from, to = gap.Also.Run(to) {
			h.add(from, to)
		}
	}
	t.dropUnconfirmed(t.participants[s.Source.Prefix])
}

func (t *Table) learnData(at datagramInfo, sender *participant, h *history, s rtps.Submessage) {
	d, err := rtps.ParseData(s)
	writer := rtps.GUID{Prefix: s.Source.Prefix, Entity: d.Writer}
	if d.Writer = cmp.Or(plainWriters[d.Writer], d.Writer); err != nil || discoveryReaders[d.Writer] == 0 {
		return
	}
	if h != nil {
		h.highest = max(h.highest, d.Seq)
	}
	understood := false
	switch {
	case d.SampleSize > MaxSampleBytes:
		t.refused.Add(1)
	case d.Sealed():
	case d.FragmentSize == 0 || t.reassemble(at.now, h, writer, &d):
		understood = t.learnSample(at, sender, &d, s.Time)
	default:
		return
	}
	sender.obscure = sender.obscure || !understood && d.Writer == rtps.SubscriptionsWriter
	// A sample that was of no use is not worth asking for again either.
	if h != nil {
		h.add(d.Seq, d.Seq+1)
		t.dropUnconfirmed(t.participants[s.Source.Prefix])
	}
}

// reassemble takes a fragment, and reports whether d has become the whole sample.
func (t *Table) reassemble(now time.Duration, h *history, writer rtps.GUID, d *rtps.Data) bool {
	result := t.partials.add(now, sampleKey{writer, d.Seq}, d)
	if result == noRoom {
		t.refused.Add(1)
	} else if result == advanced && h != nil {
		h.received++
	}
	return result == finished
}

// learnSample takes a whole sample, and reports whether it could be parsed.
func (t *Table) learnSample(at datagramInfo, sender *participant, d *rtps.Data, stamp rtps.Time) bool {
	sample := announcement{sender.prefix, d.Seq, at.now}
	gone, withdrawn := d.Withdrawn()
	switch {
	case withdrawn && d.Writer == rtps.ParticipantsWriter:
		if p := t.participants[gone.Prefix]; p != nil && p.speaksThrough(sender) {
			t.removeParticipant(at.now, p)
		}
	case withdrawn:
		t.withdraw(sample, sender, gone)
	case d.Status() != 0 || d.Key:
	case d.Writer == rtps.ParticipantsWriter:
		info, err := rtps.ParseParticipant(d.Payload)
		if err != nil {
			return false
		}
		p := t.subject(at, sender, info.Prefix)
		if p != nil {
			t.describe(p, info, at.dst)
		}
		if p == sender && info.Role.Client() {
			t.noteServer(at)
		} else if p == sender && p.local && d.Seq == 1 {
			t.noteBirth(at.now, p, stamp)
		}
	default:
		info, err := rtps.ParseEndpoint(d.Writer, d.Payload)
		if err != nil {
			return false
		}
		if p := t.subject(at, sender, info.GUID.Prefix); p != nil {
			t.announce(sample, p, info, d.Writer == rtps.PublicationsWriter)
		}
	}
	return true
}

// sender returns the participant that a datagram came from, renewed or new, or
// nil if there can be none.
func (t *Table) sender(at datagramInfo, from rtps.Header) *participant {
	p := t.admit(at, from.Prefix)
	if p != nil {
		if !p.announced {
			p.info.Vendor = from.Vendor
		}
		t.renew(at.now, p)
		if p.locate(at) {
			t.changed(p)
		}
	}
	return p
}

// subject returns the participant that a sample is about: its sender, unless
// that is a discovery server. It is nil if the sender is not to be believed.
func (t *Table) subject(at datagramInfo, sender *participant, prefix rtps.Prefix) *participant {
	if prefix == sender.prefix {
		return sender
	}
	if isAsker(prefix) {
		return nil
	}
	p, trusted := t.admit(at, prefix), t.trusted(sender)
	if p == nil || p.local && !trusted {
		return nil
	}
	if p.vouched = p.vouched || trusted; !slices.Contains(p.servers, sender.prefix) {
		p.servers = append(p.servers[max(len(p.servers)+1-maxRelayers, 0):], sender.prefix)
	}
	t.renew(at.now, p)
	return p
}
