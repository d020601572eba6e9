package fragment

import "slices"

// MaxRanges is how many separate runs a Ranges holds.
const MaxRanges = 512

// A Range is the numbers from From to To-1.
type Range struct{ From, To int64 }

// Ranges is a set of numbers, kept as sorted runs. The zero value is empty.
type Ranges struct{ runs []Range }

// Len returns the number of runs.
func (s *Ranges) Len() int { return len(s.runs) }

// At returns a run, counting from the lowest.
func (s *Ranges) At(i int) Range { return s.runs[i] }

// Clear empties the set, and keeps its memory unless that is a lot.
func (s *Ranges) Clear() {
	if s.runs = s.runs[:0]; cap(s.runs) > 32 {
		s.runs = nil
	}
}

// after returns the index of the first run that reaches beyond n.
func (s *Ranges) after(n int64) int {
	lo, hi := 0, len(s.runs)
	for lo < hi {
		if mid := (lo + hi) / 2; s.runs[mid].To <= n {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// Has reports whether n is in the set.
func (s *Ranges) Has(n int64) bool { return s.Overlaps(n, n+1) }

// Overlaps reports whether any number from from to to-1 is in the set.
func (s *Ranges) Overlaps(from, to int64) bool {
	i := s.after(from)
	return from < to && i < len(s.runs) && s.runs[i].From < to
}

// Add adds the numbers from from to to-1. It reports false, and changes
// nothing, if that would make more than MaxRanges runs.
func (s *Ranges) Add(from, to int64) bool {
	if from >= to {
		return true
	}
	i := s.after(from - 1)
	j := i
	for ; j < len(s.runs) && s.runs[j].From <= to; j++ {
		from, to = min(from, s.runs[j].From), max(to, s.runs[j].To)
	}
	switch {
	case i < j:
		s.runs[i] = Range{from, to}
		s.runs = slices.Delete(s.runs, i+1, j)
	case len(s.runs) >= MaxRanges:
		return false
	default:
		s.runs = slices.Insert(s.runs, i, Range{from, to})
	}
	return true
}

// Remove takes out the numbers from from to to-1. If splitting a run would
// make more than MaxRanges, the highest run is lost too.
func (s *Ranges) Remove(from, to int64) {
	i := s.after(from)
	if from >= to || i == len(s.runs) {
		return
	}
	if r := s.runs[i]; r.From < from {
		s.runs[i].To = from
		if i++; r.To > to {
			s.runs = slices.Insert(s.runs, i, Range{to, r.To})
			s.runs = s.runs[:min(len(s.runs), MaxRanges)]
			return
		}
	}
	j := s.after(to)
	if j < len(s.runs) {
		s.runs[j].From = max(s.runs[j].From, to)
	}
	s.runs = slices.Delete(s.runs, i, j)
}
