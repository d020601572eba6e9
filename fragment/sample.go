package fragment

import "slices"

// maxParts bounds the work of putting a part in its place.
const maxParts = 1 << 18

// A Sample is the bytes of one sample that have come so far, in any order and
// in fragments of any size. It takes memory only for what it holds, whatever
// size the sample claims. The zero value is empty.
type Sample struct {
	parts []part // sorted, and without overlap
	held  int64
}

type part struct {
	offset int64
	b      []byte // on loan from the pool
}

func (p *part) end() int64 { return p.offset + int64(len(p.b)) }

// Held returns how many bytes the sample holds.
func (s *Sample) Held() int64 { return s.held }

// after returns the index of the first part that reaches beyond offset.
func (s *Sample) after(offset int64) int {
	lo, hi := 0, len(s.parts)
	for lo < hi {
		if mid := (lo + hi) / 2; s.parts[mid].end() <= offset {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// Add copies those bytes of b, which starts at offset, that the sample lacks.
func (s *Sample) Add(pool *Pool, offset int64, b []byte) {
	for i := s.after(offset); len(b) > 0 && len(s.parts) < maxParts; i++ {
		n := int64(min(len(b), MaxBuffer))
		if i < len(s.parts) && s.parts[i].offset <= offset {
			n = min(int64(len(b)), s.parts[i].end()-offset)
		} else {
			if i < len(s.parts) {
				n = min(n, s.parts[i].offset-offset)
			}
			s.parts = slices.Insert(s.parts, i, part{offset, pool.Copy(b[:n])})
			s.held += n
		}
		offset, b = offset+n, b[n:]
	}
}

// Has reports whether the sample holds every byte from from to to-1.
func (s *Sample) Has(from, to int64) bool {
	for i := s.after(from); from < to; i++ {
		if i == len(s.parts) || s.parts[i].offset > from {
			return false
		}
		from = s.parts[i].end()
	}
	return true
}

// Append adds to b the bytes from from to to-1, which the sample must hold.
func (s *Sample) Append(b []byte, from, to int64) []byte {
	for i := s.after(from); from < to; i++ {
		p := &s.parts[i]
		b = append(b, p.b[from-p.offset:min(to, p.end())-p.offset]...)
		from = p.end()
	}
	return b
}

// Release gives the sample's memory back, and leaves it empty.
func (s *Sample) Release(pool *Pool) {
	for _, p := range s.parts {
		pool.Put(p.b)
	}
	clear(s.parts)
	if s.parts, s.held = s.parts[:0], 0; cap(s.parts) > 512 {
		s.parts = nil
	}
}
