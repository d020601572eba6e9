package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

//go:generate go tool bpf2go -output-stem ring ring ring.c -- -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

const (
	bellSize    = 1
	lengthField = 8
	// A frame may be counted a moment before it is in the queue. One that so many
	// reads in a row do not find was dropped there.
	mostMisses = 16
)

// A Queue is the TUN device that a Ring's filter is attached to.
type Queue interface {
	// Dequeue returns the next frame without waiting, or nil. The frame is
	// valid until the next call.
	Dequeue() []byte
}

// A Ring lets a TUN's frames be read with no system call. Its socket filter
// copies them into shared memory, and leaves in the TUN's queue only those that
// are too long or find the ring full. Read merges the two, in order.
//
// It does not use ringbuf.Reader, which copies each record, and spins on one
// that is still being written. All but FD and Bypassed belong to one goroutine.
type Ring struct {
	objects  ringObjects
	mappings [][]byte

	state              *ringRingState
	consumer, producer *atomic.Uintptr
	data               []byte // runs past the end into the start again, so no record wraps
	mask               uintptr
	position           uintptr // of the next record

	held   []byte // from the queue, until the ring's older frames have been read
	woken  bool   // the queue may hold a bell
	misses int
}

// LoadRing needs CAP_BPF and CAP_PERFMON.
func LoadRing() (*Ring, error) {
	_ = rlimit.RemoveMemlock() // before Linux 5.11; if the limit matters, loading says so
	r := new(Ring)
	if err := loadRingObjects(&r.objects, nil); err != nil {
		return nil, fmt.Errorf("load the ring: %w", err)
	}
	var failed error
	mmap := func(m *ebpf.Map, offset, length, protection int) []byte {
		b, err := unix.Mmap(m.FD(), int64(offset), length, protection, unix.MAP_SHARED)
		if err != nil {
			failed = err
			return nil
		}
		r.mappings = append(r.mappings, b)
		return b
	}
	page, size := os.Getpagesize(), int(r.objects.RingFrames.MaxEntries())
	state := mmap(r.objects.RingShared, 0, page, unix.PROT_READ|unix.PROT_WRITE)
	consumer := mmap(r.objects.RingFrames, 0, page, unix.PROT_READ|unix.PROT_WRITE)
	producer := mmap(r.objects.RingFrames, page, page+size+page, unix.PROT_READ)
	if failed != nil {
		return nil, errors.Join(fmt.Errorf("map the ring: %w", failed), r.Close())
	}
	r.state = (*ringRingState)(unsafe.Pointer(&state[0]))
	r.consumer = (*atomic.Uintptr)(unsafe.Pointer(&consumer[0]))
	r.producer = (*atomic.Uintptr)(unsafe.Pointer(&producer[0]))
	r.data, r.mask = producer[page:], uintptr(size-1)
	return r, nil
}

// FD returns a program for TUNSETFILTEREBPF. A [Gate] that was loaded with this
// ring can take its place.
func (r *Ring) FD() int { return r.objects.RingFilter.FD() }

// Read returns the next frame, or nil. The frame is read-only, and valid until
// the next call.
func (r *Ring) Read(q Queue) []byte {
	if r.consumer.Load() != r.position {
		r.consumer.Store(r.position)
	}
	for {
		for r.position != r.producer.Load() {
			header := r.header()
			if header&unix.BPF_RINGBUF_BUSY_BIT != 0 {
				return nil
			}
			record := r.data[r.position&r.mask+unix.BPF_RINGBUF_HDR_SZ:]
			r.position += unix.BPF_RINGBUF_HDR_SZ + uintptr(header&^unix.BPF_RINGBUF_DISCARD_BIT)
			if header&unix.BPF_RINGBUF_DISCARD_BIT == 0 {
				end := lengthField + binary.NativeEndian.Uint64(record)
				return record[lengthField:end:end]
			}
		}
		if frame := r.held; frame != nil {
			if r.held = nil; atomic.LoadUint32(&r.state.Queued) != r.state.Dequeued {
				atomic.AddUint32(&r.state.Dequeued, 1)
			}
			return frame
		}
		if !r.dequeue(q) {
			return nil
		}
	}
}

func (r *Ring) header() uint32 {
	return atomic.LoadUint32((*uint32)(unsafe.Pointer(&r.data[r.position&r.mask])))
}

// dequeue reads the queue if it may hold something, and reports whether it did.
func (r *Ring) dequeue(q Queue) bool {
	queued := atomic.LoadUint32(&r.state.Queued)
	if queued == r.state.Dequeued {
		if r.misses = 0; !r.woken {
			return false
		}
	}
	r.woken = false
	frame := q.Dequeue()
	if frame == nil {
		if r.misses++; r.misses == mostMisses {
			r.misses = 0
			atomic.StoreUint32(&r.state.Dequeued, queued)
		}
		return false
	}
	if len(frame) > bellSize {
		r.held = frame
	}
	return true
}

// Sleep reports whether the caller may wait for the queue to become readable,
// as it then will with the next frame. If so, Awake must follow the wait.
func (r *Ring) Sleep() bool {
	atomic.StoreUint32(&r.state.Asleep, 1)
	ready := r.held != nil
	if r.position != r.producer.Load() {
		ready = r.header()&unix.BPF_RINGBUF_BUSY_BIT == 0
	}
	if ready {
		r.Awake()
	}
	return !ready
}

// Awake ends what Sleep began.
func (r *Ring) Awake() {
	atomic.StoreUint32(&r.state.Asleep, 0)
	r.woken = true
}

// Bypassed counts the frames that the TUN takes for dropped because they went by the ring.
func (r *Ring) Bypassed() (frames uint64) {
	var perCPU []uint64
	_ = r.objects.RingBypassed.Lookup(uint32(0), &perCPU) // fails only after Close
	for _, n := range perCPU {
		frames += n
	}
	return frames
}

// Close releases the ring. No frame from it may be used afterwards.
func (r *Ring) Close() error {
	err := r.objects.Close()
	for _, b := range r.mappings {
		err = errors.Join(err, unix.Munmap(b))
	}
	*r = Ring{}
	return err
}

// share has a gate that is about to be loaded deliver to r, which may be nil.
func (r *Ring) share(gate *ebpf.CollectionSpec) (*ebpf.CollectionOptions, error) {
	if r == nil {
		gate.Maps["ring_frames"].MaxEntries = uint32(os.Getpagesize())
		return nil, nil
	}
	return &ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{
		"ring_frames": r.objects.RingFrames, "ring_shared": r.objects.RingShared, "ring_bypassed": r.objects.RingBypassed,
	}}, gate.Variables["to_ring"].Set(uint32(1))
}
