// Package intake turns a port's frames into datagrams, and parses each once into
// typed events. It owns IP reassembly, and knows nothing of queues.
package intake

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// An Envelope is all that surrounds submessages in a packet. Those with the
// same one may share a packet.
type Envelope struct {
	Route  fragment.Route
	Hop    packet.Hop // but for its Peer, which may change under a queued packet
	Header rtps.Header
}

// A Datagram is a parsed UDP datagram. It borrows from the frame and the
// Intake, and is valid until the next call of either.
type Datagram struct {
	Envelope
	Payload []byte
	Packets int     // how many IP packets it came in
	Peer    [6]byte // the link address that it goes to or, if inbound, came from
	Inbound bool
	Trimmed bool // the poll gate kept part of it in the kernel
	Form    Form
	Content Content
	// Writer is the first application writer in it, if Content has User.
	Writer rtps.GUID
	Events []Event
	// Ciphers is what DDS Security has encrypted of it, and ParticipantKey the key
	// that covers the whole message, or 0.
	Ciphers        []Cipher
	ParticipantKey rtps.KeyID
}

// A Form is how far a datagram may be taken apart.
type Form uint8

// The forms.
const (
	Plain  Form = iota
	Sealed      // Writer's payload is encrypted or signed, so a piece of it is useless
	Opaque      // a checksum or a signature covers it, or it does not parse
)

// Content is a set of the things that a datagram holds.
type Content uint8

// The kinds of content.
const (
	User      Content = 1 << iota // a submessage of an application's writer
	Discovery                     // one of a builtin writer's
	Answer                        // an ACKNACK or a NACK_FRAG
	Goodbye                       // the withdrawal of a writer or a participant
)

// Has reports whether the set holds any of the kinds.
func (c Content) Has(kinds Content) bool { return c&kinds != 0 }

// An Event is a submessage from a writer or to one. Of the parsed forms, only
// that of its Kind is valid; for answers, only if the datagram is inbound.
type Event struct {
	rtps.Submessage
	Writer rtps.GUID
	// Trimmed says that the payload is zeros, in place of what the gate kept.
	Trimmed bool

	Data      rtps.Data
	Heartbeat rtps.Heartbeat
	Gap       rtps.Gap
	AckNack   rtps.AckNack
	NackFrag  rtps.NackFrag
}

// IsData reports whether the event is DATA or DATA_FRAG.
func (e *Event) IsData() bool { return e.Kind == rtps.KindData || e.Kind == rtps.KindDataFrag }

// IsAnswer reports whether the event comes from a reader.
func (e *Event) IsAnswer() bool { return e.Kind == rtps.KindAckNack || e.Kind == rtps.KindNackFrag }

// Withdrawn returns the writer or the participant that the event withdraws.
func (e *Event) Withdrawn() (rtps.GUID, bool) {
	switch e.Writer.Entity {
	case rtps.ParticipantsWriter, rtps.PublicationsWriter, rtps.SecureParticipantsWriter, rtps.SecurePublicationsWriter:
		if e.Kind == rtps.KindData {
			return e.Data.Withdrawn()
		}
	}
	return rtps.GUID{}, false
}

// An Intake parses the frames of one port. Call Resize before the first Add.
type Intake struct {
	outbound, inbound *fragment.Reassembler
	abandoned         uint64 // by earlier reassemblers
	datagram          Datagram
}

// Resize takes about a sixteenth of memory for reassembly, and returns how much
// that is. A sender's fragments leave back to back, so few are ever in progress.
func (in *Intake) Resize(memory int) (used int) {
	const most = 32
	out := min(max(memory/16/fragment.TrainBytes, 1), most)
	back := max(out/4, 1)
	in.abandoned = in.Abandoned()
	in.outbound, in.inbound = fragment.NewReassembler(out), fragment.NewReassembler(back)
	return (out + back) * fragment.TrainBytes
}

// Abandoned counts the outbound datagrams of which an IP fragment never came.
func (in *Intake) Abandoned() uint64 {
	if in.outbound == nil {
		return 0
	}
	return in.abandoned + in.outbound.Abandoned()
}

// Add takes a frame, and returns the datagram that it completes, or nil.
func (in *Intake) Add(now time.Duration, f *packet.Frame) (*Datagram, error) {
	reassembler := in.outbound
	if f.Inbound {
		reassembler = in.inbound
	}
	whole, complete, err := reassembler.Add(now, f.IP)
	if err != nil || !complete {
		return nil, err
	}
	d := &in.datagram
	*d = Datagram{
		Envelope: Envelope{Route: whole.Route, Hop: f.Hop}, Payload: whole.Payload, Packets: whole.Packets,
		Peer: f.Hop.Peer, Inbound: f.Inbound, Trimmed: whole.Hollow != 0, Events: d.Events[:0], Ciphers: d.Ciphers[:0],
	}
	if d.Hop.Peer = [6]byte{}; !d.parse(whole.Hollow) {
		d.Form, d.Content, d.Events, d.Ciphers = Opaque, 0, d.Events[:0], d.Ciphers[:0]
	}
	return d, nil
}

// parse fills in the events, and reports whether the datagram is sound. The gate
// cut it at trimmedAt, unless that is 0.
func (d *Datagram) parse(trimmedAt int) bool {
	m, err := rtps.Parse(d.Payload)
	if err != nil {
		return false
	}
	d.Header = m.Header
	var u unwrapper
	for start := m.Offset(); ; start = m.Offset() {
		// An event is large, so it is filled in where it lies, and the fields of
		// other kinds are left as they were.
		n := len(d.Events)
		d.Events = slices.Grow(d.Events, 1)
		e := &d.Events[:n+1][n]
		var ok bool
		if e.Submessage, ok = m.Next(); !ok {
			break
		}
		if e.Writer, ok = e.Submessage.Writer(); !ok {
			if e.IsData() || e.Kind == rtps.KindHeartbeat || e.Kind == rtps.KindGap {
				return false
			}
			if m.Opaque() {
				u.take(d, &e.Submessage)
			}
			continue
		}
		d.Events, e.Trimmed = d.Events[:n+1], trimmedAt > start && trimmedAt < m.Offset()
		if e.parse(d.Inbound) != nil {
			return false
		}
		d.classify(e)
	}
	if m.Opaque() {
		d.Form = Opaque
	}
	return true
}

func (e *Event) parse(inbound bool) (err error) {
	switch {
	case e.IsData():
		e.Data, err = rtps.ParseData(e.Submessage)
	case e.Kind == rtps.KindHeartbeat:
		e.Heartbeat, err = rtps.ParseHeartbeat(e.Submessage)
	case e.Kind == rtps.KindGap:
		e.Gap, err = rtps.ParseGap(e.Submessage)
	case e.Kind == rtps.KindAckNack && inbound:
		e.AckNack, err = rtps.ParseAckNack(e.Submessage)
	case e.Kind == rtps.KindNackFrag && inbound:
		e.NackFrag, err = rtps.ParseNackFrag(e.Submessage)
	}
	return err
}

func (d *Datagram) classify(e *Event) {
	switch {
	case e.IsAnswer():
		d.Content |= Answer
	case e.Writer.Entity.Builtin():
		d.Content |= Discovery
		if _, ok := e.Withdrawn(); ok {
			d.Content |= Goodbye
		}
	case d.Form == Plain && e.IsData() && e.Data.Sealed():
		d.Content, d.Writer, d.Form = d.Content|User, e.Writer, Sealed
	case !d.Content.Has(User):
		d.Content, d.Writer = d.Content|User, e.Writer
	}
}

// Reader returns whom an inbound answer is from.
func (e *Event) Reader() rtps.GUID {
	if e.Kind == rtps.KindAckNack {
		return rtps.GUID{Prefix: e.Source.Prefix, Entity: e.AckNack.Reader}
	}
	return rtps.GUID{Prefix: e.Source.Prefix, Entity: e.NackFrag.Reader}
}
