// Package list has the containers of the data path, which allocate nothing once
// they have grown.
package list

import "slices"

// A Deque is a ring of pointers that is cheap to change near either end. The
// zero value is empty.
type Deque[T any] struct {
	ring    []*T // its length is a power of two
	head, n int
}

// Len returns the number of values.
func (q *Deque[T]) Len() int { return q.n }

func (q *Deque[T]) slot(i int) **T { return &q.ring[(q.head+i)&(len(q.ring)-1)] }

// At returns a value, counting from the front.
func (q *Deque[T]) At(i int) *T { return *q.slot(i) }

// Back returns the last value.
func (q *Deque[T]) Back() *T { return q.At(q.n - 1) }

// Push adds a value at the back.
func (q *Deque[T]) Push(v *T) { q.Insert(q.n, v) }

// Insert puts a value before the one at i.
func (q *Deque[T]) Insert(i int, v *T) {
	if q.n == len(q.ring) {
		q.resize(max(2*q.n, 4))
	}
	if i < q.n/2 {
		q.head--
		for j := range i {
			*q.slot(j) = q.At(j + 1)
		}
	} else {
		for j := q.n; j > i; j-- {
			*q.slot(j) = q.At(j - 1)
		}
	}
	*q.slot(i) = v
	q.n++
}

// Remove takes out the value at i.
func (q *Deque[T]) Remove(i int) {
	if q.n--; i <= q.n/2 {
		for j := i; j > 0; j-- {
			*q.slot(j) = q.At(j - 1)
		}
		*q.slot(0) = nil
		q.head++
		return
	}
	for j := i; j < q.n; j++ {
		*q.slot(j) = q.At(j + 1)
	}
	*q.slot(q.n) = nil
}

// Shrink gives up a large ring that has become mostly empty.
func (q *Deque[T]) Shrink() {
	if len(q.ring) > 512 && q.n < len(q.ring)/8 {
		q.resize(len(q.ring) / 4)
	}
}

func (q *Deque[T]) resize(size int) {
	ring := make([]*T, size)
	for i := range q.n {
		ring[i] = q.At(i)
	}
	q.ring, q.head = ring, 0
}

// Search returns the first index at which seq gives at least n, in a deque
// that is sorted by it.
func (q *Deque[T]) Search(n int64, seq func(*T) int64) int {
	lo, hi := 0, q.n
	if hi == 0 || seq(q.Back()) < n {
		return hi
	}
	if seq(q.At(0)) >= n {
		return 0
	}
	for lo < hi {
		if mid := (lo + hi) / 2; seq(q.At(mid)) < n {
			lo = mid + 1
		} else {
			hi = mid
		}
	}
	return lo
}

// Without removes v from a slice whose order does not matter.
func Without[T comparable](list []T, v T) []T {
	i, last := slices.Index(list, v), len(list)-1
	if i < 0 {
		return list
	}
	list[i] = list[last]
	return slices.Delete(list, last, last+1)
}

// Free keeps a bounded number of values for reuse.
type Free[T any] struct{ values []*T }

// maxFree covers the samples of a burst, and holds about a megabyte.
const maxFree = 4096

// Get returns a value as it was put back, or a new one.
func (f *Free[T]) Get() *T {
	last := len(f.values) - 1
	if last < 0 {
		return new(T)
	}
	v := f.values[last]
	f.values[last], f.values = nil, f.values[:last]
	return v
}

// Put takes back a value that is no longer used.
func (f *Free[T]) Put(v *T) {
	if len(f.values) < maxFree {
		f.values = append(f.values, v)
	}
}
