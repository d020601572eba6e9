package rtps

// MaxSetBits is how far a Set reaches beyond its base.
const MaxSetBits = 256

// A Set holds sequence or fragment numbers from Base to Base+Len-1.
type Set struct {
	Base int64
	Len  int
	bits [MaxSetBits / 32]uint32
}

// Has reports whether n is in the set.
func (s *Set) Has(n int64) bool {
	i := n - s.Base
	return i >= 0 && i < int64(min(s.Len, MaxSetBits)) && s.bits[i/32]&(1<<(31-i%32)) != 0
}

// Add puts n in the set, and reports whether it is within reach.
func (s *Set) Add(n int64) bool {
	i := n - s.Base
	if i < 0 || i >= MaxSetBits {
		return false
	}
	s.bits[i/32] |= 1 << (31 - i%32)
	s.Len = max(s.Len, int(i)+1)
	return true
}

// Run returns the first run of members, from to to-1, that starts at or after
// n. There is none if from equals to.
func (s *Set) Run(n int64) (from, to int64) {
	end := s.Base + int64(s.Len)
	for from = max(n, s.Base); from < end && !s.Has(from); {
		from++
	}
	for to = from; s.Has(to); {
		to++
	}
	return from, to
}

func (s *Set) words() int { return (min(s.Len, MaxSetBits) + 31) / 32 }

// bitmapLength is the size of what follows the base.
func (s *Set) bitmapLength() int { return 4 + 4*s.words() }

// decodeBitmap reads what follows the base, and checks that trailer more
// bytes follow that. It returns them.
func (s *Set) decodeBitmap(b []byte, o order, trailer int) ([]byte, error) {
	if len(b) < 4 {
		return nil, ErrTruncated
	}
	n := o.uint32(b)
	if n > MaxSetBits || s.Base < 0 || s.Base > MaxSeq {
		return nil, ErrInvalid
	}
	s.Len = int(n)
	if len(b) < s.bitmapLength()+trailer {
		return nil, ErrTruncated
	}
	for i := range s.words() {
		s.bits[i] = o.uint32(b[4+4*i:])
	}
	return b[s.bitmapLength():], nil
}

func (s *Set) appendBitmap(b []byte) []byte {
	b = littleEndian.append32(b, uint32(min(s.Len, MaxSetBits)))
	for _, w := range s.bits[:s.words()] {
		b = littleEndian.append32(b, w)
	}
	return b
}
