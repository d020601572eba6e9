package inspect

import (
	"fmt"
	"io"
	"time"

	"github.com/shaperd/shaperd/internal/tools/view"
)

// A Progress is a reader that says how far it has come, once that takes long.
// On a terminal it keeps to one line; elsewhere it writes one now and then.
type Progress struct {
	in         io.Reader
	out        io.Writer
	terminal   bool
	now        func() time.Time
	read, size int64
	due        time.Time
	shown      bool
}

// NewProgress wraps in, whose size is 0 if that is not known.
func NewProgress(in io.Reader, size int64, out io.Writer, terminal bool, now func() time.Time) *Progress {
	return &Progress{in: in, size: size, out: out, terminal: terminal, now: now, due: now().Add(500 * time.Millisecond)}
}

func (p *Progress) Read(b []byte) (int, error) {
	n, err := p.in.Read(b)
	p.read += int64(n)
	now := p.now()
	if now.Before(p.due) {
		return n, err
	}
	text := "read " + view.Bytes(float64(p.read))
	if p.read <= p.size && p.size > 0 {
		text += fmt.Sprintf(" of %s (%d%%)", view.Bytes(float64(p.size)), 100*p.read/p.size)
	}
	if p.terminal {
		p.shown, p.due = true, now.Add(200*time.Millisecond)
		fmt.Fprintf(p.out, "\r%-*s", progressWidth, text)
	} else {
		p.due = now.Add(5 * time.Second)
		fmt.Fprintln(p.out, text)
	}
	return n, err
}

const progressWidth = 40

// Done clears the line on a terminal.
func (p *Progress) Done() {
	if p.shown {
		fmt.Fprintf(p.out, "\r%*s\r", progressWidth, "")
	}
}
