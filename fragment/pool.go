package fragment

import "math/bits"

const (
	// MaxBuffer is the largest buffer that a Pool gives.
	MaxBuffer = 1 << 16
	minBuffer = 64
	// Sizes go up in quarters of a power of two, so at most a fifth is wasted.
	classes = 41
	// bufferOverhead stands for the bookkeeping that goes with each buffer.
	bufferOverhead = 32
	// spareLimit bounds the memory that lies idle, waiting to be used again.
	spareLimit = 8 << 20
)

// A Pool lends buffers and counts the memory that is out on loan. Whoever gets
// a buffer owns it until they put it back. The zero value is ready to use.
type Pool struct {
	spare     [classes][][]byte
	untouched [classes]int // the fewest spares since the last Trim
	used      int
	idle      int
}

func classOf(n int) (class, size int) {
	if n <= minBuffer {
		return 0, minBuffer
	}
	shift := bits.Len(uint(n-1)) - 3
	quarters := (n-1)>>shift + 1 // 5 to 8
	return (shift-4)*4 + quarters - 4, quarters << shift
}

// Cost returns what a buffer of n bytes adds to Used.
func Cost(n int) int {
	_, size := classOf(n)
	return size + bufferOverhead
}

// Used returns the memory on loan.
func (p *Pool) Used() int { return p.used }

// Copy returns a buffer that holds a copy of b, which is at most MaxBuffer long.
func (p *Pool) Copy(b []byte) []byte {
	class, size := classOf(len(b))
	p.used += size + bufferOverhead
	last := len(p.spare[class]) - 1
	if last < 0 {
		return append(make([]byte, 0, size), b...)
	}
	buf := p.spare[class][last]
	p.spare[class][last] = nil
	p.spare[class] = p.spare[class][:last]
	p.untouched[class] = min(p.untouched[class], last)
	p.idle -= size
	return append(buf, b...)
}

// Put takes back a buffer that Copy returned, or nil.
func (p *Pool) Put(b []byte) {
	if b == nil {
		return
	}
	class, size := classOf(cap(b))
	p.used -= size + bufferOverhead
	if p.idle+size <= spareLimit {
		p.idle += size
		p.spare[class] = append(p.spare[class], b[:0])
	}
}

// Trim lets go of the spare buffers that were not needed since the last Trim.
func (p *Pool) Trim() {
	for class, spare := range p.spare {
		keep := len(spare) - p.untouched[class]
		for i, b := range spare[keep:] {
			p.idle -= cap(b)
			spare[keep+i] = nil
		}
		p.spare[class], p.untouched[class] = spare[:keep], keep
	}
}
