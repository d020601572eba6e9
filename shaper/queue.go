package shaper

// A place orders a queue: the lowest rank first, and of equal ranks the lowest turn.
type place struct {
	rank int64
	turn uint64
}

func (p place) before(q place) bool {
	return p.rank < q.rank || p.rank == q.rank && p.turn < q.turn
}

// An entry is its owner's membership of one queue. It lives inside the owner,
// so queueing allocates nothing.
type entry[T any] struct {
	place
	owner      *T
	index      int // in the heap, from 1; 0 when not queued; inLine when in the line
	prev, next *entry[T]
}

const inLine = -1

func (e *entry[T]) queued() bool { return e.index != 0 }

// A queue is a priority queue. Whoever has just been served usually goes to
// the very back, so entries that arrive in order join a linked line in constant
// time, and only the others pay for the binary heap.
type queue[T any] struct {
	head, tail *entry[T]
	heap       []*entry[T]
}

func (q *queue[T]) empty() bool { return q.head == nil && len(q.heap) == 0 }

// first returns the entry with the earliest place, or nil.
func (q *queue[T]) first() *entry[T] {
	if len(q.heap) > 0 && (q.head == nil || q.heap[0].before(q.head.place)) {
		return q.heap[0]
	}
	return q.head
}

// put adds e at p, or moves it there.
func (q *queue[T]) put(e *entry[T], p place) {
	if e.queued() && e.place == p {
		return
	}
	q.remove(e)
	e.place = p
	switch {
	case q.tail == nil:
		q.head, q.tail, e.index = e, e, inLine
	case !p.before(q.tail.place):
		e.prev, q.tail.next = q.tail, e
		q.tail, e.index = e, inLine
	default:
		q.heap = append(q.heap, e)
		q.sift(e, len(q.heap))
	}
}

// remove takes e out, if it is queued.
func (q *queue[T]) remove(e *entry[T]) {
	switch e.index {
	case 0:
		return
	case inLine:
		if e.prev == nil {
			q.head = e.next
		} else {
			e.prev.next = e.next
		}
		if e.next == nil {
			q.tail = e.prev
		} else {
			e.next.prev = e.prev
		}
		e.prev, e.next = nil, nil
	default:
		n := len(q.heap) - 1
		last := q.heap[n]
		q.heap[n] = nil
		q.heap = q.heap[:n]
		if last != e {
			q.sift(last, e.index)
		}
	}
	e.index = 0
}

// sift finds e's position in the heap, starting from the vacant index i.
func (q *queue[T]) sift(e *entry[T], i int) {
	h := q.heap
	for ; i > 1 && e.before(h[i/2-1].place); i /= 2 {
		h[i-1] = h[i/2-1]
		h[i-1].index = i
	}
	for child := 2 * i; child <= len(h); i, child = child, 2*child {
		if child < len(h) && h[child].before(h[child-1].place) {
			child++
		}
		if !h[child-1].before(e.place) {
			break
		}
		h[i-1] = h[child-1]
		h[i-1].index = i
	}
	h[i-1], e.index = e, i
}
