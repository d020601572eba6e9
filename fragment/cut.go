package fragment

import "github.com/shaperd/shaperd/rtps"

// What may precede a piece in its message. A piece must fit with all of it,
// because a repair may be addressed to one reader where the original was not.
const envelope = rtps.HeaderLength + rtps.InfoDestLength + rtps.InfoTimeLength

// Below this, headers would outweigh the data.
const minFragment = 128

// FitsWhole reports whether a sample of the given size, with so many bytes of
// inline QoS, can go as DATA in a message of at most limit bytes.
func FitsWhole(size int64, inlineQoS, limit int) bool {
	return (size+3)&^3 <= int64(limit-envelope-rtps.DataOverhead-inlineQoS)
}

// Size returns the fragment size to cut to, for messages of at most limit bytes.
// That is the writer's own, if it has one that fits: readers then ask for
// repairs in numbers that the writer understands. It is 0 if none is usable.
func Size(writers uint16, inlineQoS, limit int) uint16 {
	room := (min(limit, maxUDP) - envelope - rtps.DataFragOverhead - inlineQoS) &^ 3
	switch {
	case writers != 0 && int(writers) <= room:
		return writers
	case room < minFragment:
		return 0
	}
	return uint16(room)
}

// A Cut divides a sample into pieces, numbered from 1 like fragments.
type Cut struct {
	SampleSize   int64
	FragmentSize uint16 // 0: the sample is one piece, sent as DATA
}

func (c Cut) step() int64 {
	if c.FragmentSize == 0 {
		return max(c.SampleSize, 1)
	}
	return int64(c.FragmentSize)
}

// All returns every piece.
func (c Cut) All() Range { return c.Covering(0, max(c.SampleSize, 1)) }

// Covering returns the pieces that hold the bytes from from to to-1.
func (c Cut) Covering(from, to int64) Range {
	return Range{from/c.step() + 1, (to+c.step()-1)/c.step() + 1}
}

// Bytes returns the bytes that the pieces hold.
func (c Cut) Bytes(pieces Range) (from, to int64) {
	return (pieces.From - 1) * c.step(), min((pieces.To-1)*c.step(), c.SampleSize)
}

// FirstHeld returns the run of wanted pieces that starts at the first one of
// which s holds every byte.
func (c Cut) FirstHeld(s *Sample, wanted *Ranges) (Range, bool) {
	for _, run := range wanted.runs {
		for run.From < run.To {
			from, to := c.Bytes(Range{run.From, run.From + 1})
			if s.Has(from, to) {
				return run, true
			}
			i := s.after(from)
			if i == len(s.parts) {
				return Range{}, false
			}
			run.From = max(run.From+1, s.parts[i].offset/c.step()+1)
		}
	}
	return Range{}, false
}
