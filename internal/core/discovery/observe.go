package discovery

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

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
			continue
		}
		if sender == nil {
			if sender = t.sender(at, m.Prefix); sender == nil {
				return
			}
		}
		// A relayed submessage belongs to the history of its origin.
		origin := t.participants[s.Source.Prefix]
		switch s.Kind {
		case rtps.KindData, rtps.KindDataFrag:
			t.learnData(at, sender, origin.history(writer.Entity), s)
		case rtps.KindHeartbeat, rtps.KindGap:
			t.learnRange(origin.history(writer.Entity), s)
		}
		if t.participants[m.Prefix] != sender {
			return // it said goodbye
		}
	}
}

// learnRange notes which samples a history, nil if not one of SEDP, consists of.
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
	if err != nil || d.Writer != rtps.ParticipantsWriter && d.Writer != rtps.PublicationsWriter && d.Writer != rtps.SubscriptionsWriter {
		return
	}
	switch {
	case d.SampleSize > MaxSampleBytes:
		t.refused.Add(1)
	case d.Sealed():
	case d.FragmentSize == 0 || t.reassemble(at.now, h, rtps.GUID{Prefix: s.Source.Prefix, Entity: d.Writer}, &d):
		t.learnSample(at, sender, &d)
	default:
		return
	}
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

func (t *Table) learnSample(at datagramInfo, sender *participant, d *rtps.Data) {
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
		if info, err := rtps.ParseParticipant(d.Payload); err == nil && !isAsker(info.Prefix) {
			if p := t.subject(at, sender, info.Prefix); p != nil {
				t.describe(p, info, at.dst)
			}
		}
	default:
		if info, err := rtps.ParseEndpoint(d.Writer, d.Payload); err == nil {
			if p := t.subject(at, sender, info.GUID.Prefix); p != nil {
				t.announce(sample, p, info, d.Writer == rtps.PublicationsWriter)
			}
		}
	}
}

// sender returns the participant that a datagram came from, renewed or new, or
// nil if there can be none.
func (t *Table) sender(at datagramInfo, prefix rtps.Prefix) *participant {
	p := t.admit(at, prefix)
	if p != nil {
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
	p := t.admit(at, prefix)
	if p == nil || p.local && !sender.local {
		return nil
	}
	p.server = sender.prefix
	t.renew(at.now, p)
	return p
}
