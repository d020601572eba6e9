package store

import (
	"time"
	"unsafe"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// A Sample is what is known of one of a writer's samples. It outlives its bytes,
// to remember how it was cut.
type Sample struct {
	history *History
	seq     int64
	body    fragment.Sample
	head    rtps.Data // without payload; its inline QoS is on loan from the pool
	time    rtps.Time

	instance  [16]byte
	droppable bool
	whole     bool // it came as DATA

	cut        fragment.Cut // its SampleSize is 0 until bytes have come
	state      cutState
	exposure   exposure
	writerSize uint16 // the fragment size that the writer counts in; 0 if none
	guessed    bool   // that is its vendor's default, and not yet confirmed
	batch      uint16 // how many fragments the writer puts in a submessage
	seen       int64  // the writer has sent this much, in order from the start

	pins       int
	list       *lru
	prev, next *Sample
	filed      time.Duration
}

// SampleCost is what a sample without bytes takes of the budget, with the slices
// that point to it and that it points to.
const SampleCost = int(unsafe.Sizeof(Sample{})) + 96

// Cost returns what the bytes of a submessage take of the budget.
func Cost(d *rtps.Data) int {
	return fragment.Cost(len(d.Payload)) + fragment.Cost(len(d.InlineQoS.Bytes))
}

// Cut returns the sample's size, and its fragment size as planned or fixed.
func (sm *Sample) Cut() fragment.Cut { return sm.cut }

// Fixed reports whether a fragment has left, so that the cut stays.
func (sm *Sample) Fixed() bool { return sm.state != provisional }

// Recut reports whether readers count its fragments differently from the writer.
func (sm *Sample) Recut() bool { return sm.cut.FragmentSize != sm.writerSize }

// Complete reports whether all its bytes are held.
func (sm *Sample) Complete() bool { return sm.head.Seq != 0 && sm.body.Held() == sm.cut.SampleSize }

// Held returns how many of its bytes are.
func (sm *Sample) Held() int64 { return sm.body.Held() }

// Droppable reports whether it is an ordinary value, and no dispose or unregister.
func (sm *Sample) Droppable() bool { return sm.droppable }

// Instance returns its key hash, or zero.
func (sm *Sample) Instance() [16]byte { return sm.instance }

// Batch returns how many fragments the writer put in one submessage.
func (sm *Sample) Batch() int64 { return int64(sm.batch) }

// Resent reports whether it may be older than the daemon's view of its writer.
func (sm *Sample) Resent() bool { return sm.exposure == resent }

// FirstHeld returns the run of wanted pieces that starts at the first one that is held.
func (sm *Sample) FirstHeld(wanted *fragment.Ranges) (fragment.Range, bool) {
	return sm.cut.FirstHeld(&sm.body, wanted)
}

// Conflicts reports whether a submessage gives the sample another size. One copy
// may be padded to four bytes, and another not.
func (sm *Sample) Conflicts(d *rtps.Data) bool {
	return sm.head.Seq != 0 && (sm.cut.SampleSize+3)&^3 != (int64(d.SampleSize)+3)&^3
}

// Lacks reports whether a submessage has bytes that the sample does not.
func (sm *Sample) Lacks(d *rtps.Data) bool {
	return sm.head.Seq == 0 || !sm.body.Has(d.Offset(), min(d.Offset()+int64(len(d.Payload)), sm.cut.SampleSize))
}

// Note takes all that a submessage says of the sample, but for its bytes. The
// writer repairs in repairSize even what it sent whole, unless that is 0.
func (sm *Sample) Note(t rtps.Time, d *rtps.Data, repairSize uint16) {
	h, first := sm.history, sm.head.Seq == 0
	if first {
		sm.cut.SampleSize, sm.whole = int64(d.SampleSize), d.FragmentSize == 0
		sm.judgeExposure()
		if sm.whole && sm.state != recorded && repairSize != 0 {
			if sm.writerSize, sm.guessed = h.fragmentSize, h.fragmentSize == 0; sm.guessed {
				sm.writerSize = repairSize
			}
		}
	}
	// A writer may give the time and the inline QoS with the first fragment only.
	if !sm.time.Valid {
		sm.time = t
	}
	if first || sm.head.InlineQoS.Bytes == nil && len(d.InlineQoS.Bytes) > 0 {
		sm.head = rtps.Data{Writer: d.Writer, Seq: d.Seq, Key: d.Key, NonStandard: d.NonStandard}
		if sm.head.InlineQoS.BigEndian = d.InlineQoS.BigEndian; len(d.InlineQoS.Bytes) > 0 {
			sm.head.InlineQoS.Bytes = h.store.pool.Copy(d.InlineQoS.Bytes)
		}
		sm.instance, _ = d.KeyHash()
		sm.droppable = d.Droppable()
	}
	if d.Offset() <= sm.seen {
		sm.seen = max(sm.seen, d.Offset()+int64(len(d.Payload)))
	}
	if d.FragmentSize != 0 {
		changed := sm.writerSize != d.FragmentSize
		h.fragmentSize, sm.writerSize, sm.guessed, sm.batch = d.FragmentSize, d.FragmentSize, false, max(sm.batch, d.Fragments)
		if changed && sm.state == recorded {
			_ = h.store.ledger.Record(sm.entry()) // replacing an entry needs no room
		}
	}
}

// Add copies those of a submessage's bytes that lie from from to to-1. Note comes first.
func (sm *Sample) Add(d *rtps.Data, from, to int64) {
	pool, start, size := &sm.history.store.pool, d.Offset(), sm.cut.SampleSize
	end := start + int64(len(d.Payload))
	if from, to = max(from, start), min(to, end, size); from < to {
		sm.body.Add(pool, from, d.Payload[from-start:to-start])
	}
	if end == int64(d.SampleSize) && end < size {
		var padding [3]byte
		sm.body.Add(pool, end, padding[:size-end])
	}
}

// Pack adds to a message one submessage for a reader, with as many of the pieces
// as fit and are held, and returns how many. No message is larger than limit.
func (sm *Sample) Pack(pk *fragment.Packer, to rtps.GUID, pieces fragment.Range, limit int) int64 {
	sm.head.Reader = to.Entity
	if size := sm.cut.FragmentSize; size != 0 && fragment.Size(size, len(sm.head.InlineQoS.Bytes), limit) != size {
		to.Prefix = rtps.Prefix{} // it was cut to go without INFO_DST
	}
	return pk.Pieces(to.Prefix, sm.time, &sm.head, &sm.body, sm.cut, pieces)
}
