// Package logging writes the daemon's log: one line for each record, at a
// bounded rate, in the form that the journal or a terminal wants.
package logging

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/support/safetext"
)

const maxLine = 2048

// New returns a logger that writes records of level and above to f.
func New(f *os.File, level slog.Level) *slog.Logger {
	return slog.New(newHandler(f, level, isJournal(f)))
}

// isJournal compares f with the stream that systemd connected, since children
// with other descriptors inherit the variable too.
func isJournal(f *os.File) bool {
	var st unix.Stat_t
	return unix.Fstat(int(f.Fd()), &st) == nil &&
		os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", st.Dev, st.Ino)
}

// A sink is shared by a handler and all that are derived from it.
type sink struct {
	out     io.Writer
	journal bool

	mu      sync.Mutex
	attrs   bytes.Buffer // the embedded handler's output for one record
	limiter *limiter
}

// A handler leaves attributes and groups to the text handler that it embeds.
type handler struct {
	slog.Handler
	*sink
}

func newHandler(out io.Writer, level slog.Level, journal bool) handler {
	s := &sink{out: out, journal: journal}
	if level > slog.LevelDebug { // whoever asks for debugging wants every line
		s.limiter = newLimiter()
	}
	attrsOnly := func(groups []string, a slog.Attr) slog.Attr {
		_, isLevel := a.Value.Any().(slog.Level)
		if len(groups) == 0 && (a.Key == slog.LevelKey && isLevel || a.Key == slog.MessageKey && a.Value.String() == "") {
			return slog.Attr{}
		}
		return a
	}
	return handler{slog.NewTextHandler(&s.attrs, &slog.HandlerOptions{Level: level, ReplaceAttr: attrsOnly}), s}
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.sink}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.sink}
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	h.mu.Lock()
	defer h.mu.Unlock()

	var bare slog.Record
	if h.limiter != nil {
		suppressed, ok := h.limiter.allow(r.Time, r.Message)
		if !ok {
			return nil
		}
		if suppressed > 0 {
			bare.AddAttrs(slog.Int("suppressed", suppressed))
		}
	}
	r.Attrs(func(a slog.Attr) bool { bare.AddAttrs(a); return true })
	h.attrs.Reset()
	if err := h.Handler.Handle(ctx, bare); err != nil {
		return err
	}

	line := safetext.Escape(strings.TrimSpace(r.Message + " " + h.attrs.String()))
	if len(line) > maxLine {
		line = strings.ToValidUTF8(line[:maxLine], "") + "..."
	}
	_, err := io.WriteString(h.out, h.prefix(r)+line+"\n")
	return err
}

// prefix is a syslog priority for the journal, which adds the time itself.
func (s *sink) prefix(r slog.Record) string {
	switch {
	case !s.journal:
		return fmt.Sprintf("%s %-5s ", r.Time.Format("2006-01-02 15:04:05.000"), r.Level)
	case r.Level >= slog.LevelError:
		return "<3>"
	case r.Level >= slog.LevelWarn:
		return "<4>"
	case r.Level >= slog.LevelInfo:
		return "<6>"
	}
	return "<7>"
}
