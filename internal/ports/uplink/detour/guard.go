package detour

import (
	"encoding/binary"
	"iter"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

// These do for the mirred hook what bpf/hook_ledger.h does for the others.

// A submessage may be cut short, as in a first IP fragment.
type submessage struct {
	rtps.Submessage
	header []byte
	writer rtps.GUID
}

func (s *submessage) order() binary.ByteOrder {
	if s.Flags&1 != 0 {
		return binary.LittleEndian
	}
	return binary.BigEndian
}

func (s *submessage) seq(at int) int64 {
	return int64(s.order().Uint32(s.Body[at:]))<<32 | int64(s.order().Uint32(s.Body[at+4:]))
}

func (s *submessage) isData() bool { return s.Kind == rtps.KindData || s.Kind == rtps.KindDataFrag }

func (s *submessage) isAnswer() bool {
	return s.Kind == rtps.KindAckNack || s.Kind == rtps.KindNackFrag
}

// submessages yields those from a writer or to one. Unlike rtps.Parse, it reads as
// far as it can in a message that is incomplete or unsound, as a reader would.
func submessages(message []byte) iter.Seq[submessage] {
	return func(yield func(submessage) bool) {
		if len(message) < rtps.HeaderLength {
			return
		}
		var s submessage
		s.Source.Prefix = rtps.Prefix(message[8:])
		for rest := message[rtps.HeaderLength:]; len(rest) >= 4; rest = rest[4+len(s.Body):] {
			s.header, s.Kind, s.Flags, s.Body = rest[:4], rtps.Kind(rest[0]), rest[1], rest[4:]
			if n := int(s.order().Uint16(rest[2:])); n != 0 || s.Kind == rtps.KindPad || s.Kind == rtps.KindInfoTime {
				s.Body = s.Body[:min(n, len(s.Body))]
			}
			var ok bool
			switch s.writer, ok = s.Writer(); {
			case ok && !yield(s):
				return
			case s.Kind == rtps.KindInfoDest && len(s.Body) >= len(s.Dest):
				s.Dest = rtps.Prefix(s.Body)
			case s.Kind == rtps.KindInfoSource && len(s.Body) >= 8+len(s.Dest):
				s.Source.Prefix = rtps.Prefix(s.Body[8:])
			}
		}
	}
}

// clashes reports whether a message would mix sizes at a reader of a recut sample.
func (t *Table) clashes(message []byte) bool {
	const seqAt, sizeAt = 12, 26
	for s := range submessages(message) {
		if !s.isData() || len(s.Body) < seqAt+8 {
			continue
		}
		switch cut, ok := t.find(s.writer, s.seq(seqAt)); {
		case !ok:
		case s.Kind == rtps.KindData && cut.Size != cut.WriterSize,
			s.Kind == rtps.KindDataFrag && len(s.Body) >= sizeAt+2 && cut.Size != s.order().Uint16(s.Body[sizeAt:]):
			return true
		}
	}
	return false
}

// Offsets in the body of a NACK_FRAG.
const (
	nackSeq    = 8
	nackBase   = 16
	nackBits   = 20
	nackBitmap = 24
)

// rewrite translates or hides each NACK_FRAG that counts in a size other than its writer's.
func (t *Table) rewrite(p *piece, translate bool) {
	message := p.message()
	for s := range submessages(message) {
		if s.Kind != rtps.KindNackFrag || len(s.Body) < nackBitmap+4 {
			continue
		}
		cut, ok := t.find(s.writer, s.seq(nackSeq))
		if !ok || cut.Size == cut.WriterSize {
			continue
		}
		before := Sum(message, 0)
		if translate {
			s.translate(cut)
		} else {
			s.header[0], s.header[1] = byte(rtps.KindPad), s.Flags&1
			s.order().PutUint16(s.header[2:], uint16(len(s.Body))) // in PAD, 0 does not mean "to the end"
		}
		if checksum := p.body[6:]; be.Uint16(checksum) != 0 {
			mend(checksum, before, Sum(message, 0))
		}
	}
}

// translate asks for the writer's fragments that cover the whole range of the
// reader's set, or for the lowest of them that a bitmap of the same length holds.
func (s *submessage) translate(cut packet.Cut) {
	o := s.order()
	base, bits := int64(o.Uint32(s.Body[nackBase:])), int64(o.Uint32(s.Body[nackBits:]))
	words := (bits + 31) / 32
	if base == 0 || bits == 0 || bits > rtps.MaxSetBits || int64(len(s.Body)) < nackBitmap+4*words+4 {
		return
	}
	first, count := int64(0), int64(1)
	if ours, theirs := int64(cut.Size), int64(cut.WriterSize); theirs != 0 {
		first = (base - 1) * ours / theirs
		count = ((base-1+bits)*ours-1)/theirs - first + 1
	}
	// Fast DDS would wait for ever to send a fragment beyond its last.
	if left := int64(cut.WriterFragments) - first; left > 0 {
		count = min(count, left)
	}
	count = min(count, 32*words)
	o.PutUint32(s.Body[nackBase:], uint32(first+1))
	o.PutUint32(s.Body[nackBits:], uint32(max(count, 32*(words-1)+1)))
	for i := range words {
		o.PutUint32(s.Body[nackBitmap+4*i:], ^(uint32(0xffffffff) >> max(count-32*i, 0)))
	}
}
