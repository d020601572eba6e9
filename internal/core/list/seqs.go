package list

import "github.com/shaperd/shaperd/fragment"

// Seqs remembers sequence numbers. When it is full it forgets its older half.
type Seqs struct{ fragment.Ranges }

// Remember adds a number.
func (s *Seqs) Remember(seq int64) {
	const most = 128 // runs: a NACK reaches back 256 samples, of which every other may be here
	if s.Len() >= most {
		s.Remove(0, s.At(most/2).From)
	}
	s.Add(seq, seq+1)
}
