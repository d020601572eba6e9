package top

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"
)

// The alternate screen, with no cursor, and no wrapping in case the terminal
// finds a character wider than we do.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[H\x1b[J\x1b[?7h\x1b[?25h\x1b[?1049l" // erased first, or a resized tmux keeps scraps
)

// A terminal is driven directly. Bubble Tea would serve, but linking it makes
// every command, the daemon too, query the terminal as it starts, and wait
// seconds on one that does not answer.
type terminal struct {
	saved *term.State
	shown []string
}

func checkTerminal() error {
	if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) || os.Getenv("TERM") == "dumb" {
		return errors.New("top needs a terminal: use ssh -t, or shaperd status")
	}
	return nil
}

func openTerminal() (*terminal, error) {
	saved, err := term.MakeRaw(int(os.Stdin.Fd()))
	if err != nil {
		return nil, fmt.Errorf("setting up the terminal: %w", err)
	}
	fmt.Print(enterScreen)
	return &terminal{saved: saved}, nil
}

func (t *terminal) close() {
	fmt.Print(leaveScreen)
	_ = term.Restore(int(os.Stdin.Fd()), t.saved) // fails only if the terminal has gone
}

func (*terminal) size() (width, height int) {
	width, height, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || width == 0 || height == 0 { // a serial console
		return 80, 24
	}
	return width, height
}

// draw sends only the lines that changed, since the link may be the slow one
// that the user is looking into.
func (t *terminal) draw(lines []string) error {
	var out strings.Builder
	for i, line := range lines {
		if i >= len(t.shown) || t.shown[i] != line {
			fmt.Fprintf(&out, "\x1b[%dH\x1b[K%s", i+1, line)
		}
	}
	t.shown = lines
	_, err := os.Stdout.WriteString(out.String())
	return err
}

// forget makes the next draw a whole one.
func (t *terminal) forget() { t.shown = nil }
