package list

// A Handle stands for an object of kind K. It lets each part of the core keep
// state of its own for that object, in a Table, at the cost of an index.
type Handle[K any] struct {
	index  uint32
	serial uint32 // tells it from earlier holders of the index; never 0
}

// Index returns a small number that no other living object of the kind has.
func (h Handle[K]) Index() int { return int(h.index) }

// Handles gives out handles. The zero value is ready to use.
type Handles[K any] struct {
	free []Handle[K]
	made uint32
}

// New returns a handle that is not in use.
func (hs *Handles[K]) New() Handle[K] {
	last := len(hs.free) - 1
	if last < 0 {
		hs.made++
		return Handle[K]{hs.made - 1, 1}
	}
	h := hs.free[last]
	hs.free = hs.free[:last]
	h.serial = max(h.serial+1, 1)
	return h
}

// Release takes a handle back.
func (hs *Handles[K]) Release(h Handle[K]) { hs.free = append(hs.free, h) }

// A Table holds a T for objects of kind K. The zero value is empty.
type Table[K, T any] struct{ slots []slot[T] }

type slot[T any] struct {
	serial uint32
	value  *T
}

// Find returns the object's value, or nil.
func (t *Table[K, T]) Find(h Handle[K]) *T {
	if int(h.index) < len(t.slots) && t.slots[h.index].serial == h.serial {
		return t.slots[h.index].value
	}
	return nil
}

// Put sets the object's value, and returns it. nil removes it.
func (t *Table[K, T]) Put(h Handle[K], v *T) *T {
	for int(h.index) >= len(t.slots) {
		t.slots = append(t.slots, slot[T]{})
	}
	t.slots[h.index] = slot[T]{h.serial, v}
	return v
}

// Of returns the object's value, which starts as the zero T.
func (t *Table[K, T]) Of(h Handle[K]) *T {
	if v := t.Find(h); v != nil {
		return v
	}
	return t.Put(h, new(T))
}

// At returns the value that was last put for the handle with this index.
func (t *Table[K, T]) At(index int) *T { return t.slots[index].value }
