package pipeline

// A deque is a ring of pointers that is cheap to change near either end. The
// zero value is empty.
type deque[T any] struct {
	ring    []*T // its length is a power of two
	head, n int
}

func (q *deque[T]) len() int { return q.n }

func (q *deque[T]) slot(i int) **T { return &q.ring[(q.head+i)&(len(q.ring)-1)] }

func (q *deque[T]) at(i int) *T { return *q.slot(i) }

func (q *deque[T]) back() *T { return q.at(q.n - 1) }

func (q *deque[T]) push(v *T) { q.insert(q.n, v) }

func (q *deque[T]) insert(i int, v *T) {
	if q.n == len(q.ring) {
		q.resize(max(2*q.n, 4))
	}
	if i < q.n/2 {
		q.head--
		for j := range i {
			*q.slot(j) = q.at(j + 1)
		}
	} else {
		for j := q.n; j > i; j-- {
			*q.slot(j) = q.at(j - 1)
		}
	}
	*q.slot(i) = v
	q.n++
}

func (q *deque[T]) remove(i int) {
	if q.n--; i <= q.n/2 {
		for j := i; j > 0; j-- {
			*q.slot(j) = q.at(j - 1)
		}
		*q.slot(0) = nil
		q.head++
		return
	}
	for j := i; j < q.n; j++ {
		*q.slot(j) = q.at(j + 1)
	}
	*q.slot(q.n) = nil
}

// shrink gives up a large ring that has become mostly empty.
func (q *deque[T]) shrink() {
	if len(q.ring) > 512 && q.n < len(q.ring)/8 {
		q.resize(len(q.ring) / 4)
	}
}

func (q *deque[T]) resize(size int) {
	ring := make([]*T, size)
	for i := range q.n {
		ring[i] = q.at(i)
	}
	q.ring, q.head = ring, 0
}

// search returns the first index at which seq gives at least n, in a deque
// that is sorted by it.
func (q *deque[T]) search(n int64, seq func(*T) int64) int {
	lo, hi := 0, q.n
	if hi == 0 || seq(q.back()) < n {
		return hi
	}
	if seq(q.at(0)) >= n {
		return 0
	}
	for lo < hi {
		if mid := (lo + hi) / 2; seq(q.at(mid)) < n {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// spares keeps a bounded number of values for reuse.
type spares[T any] struct{ values []*T }

const maxSpares = 4096

func (s *spares[T]) get() *T {
	last := len(s.values) - 1
	if last < 0 {
		return new(T)
	}
	v := s.values[last]
	s.values[last], s.values = nil, s.values[:last]
	return v
}

func (s *spares[T]) put(v *T) {
	if len(s.values) < maxSpares {
		s.values = append(s.values, v)
	}
}
