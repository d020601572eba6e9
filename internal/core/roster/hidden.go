package roster

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/rtps"
)

// HiddenWriter is Writer for one whose GUID is encrypted, under an alias.
// No name ever comes for it. If it seems to be of discovery, no controller holds it.
func (r *Roster) HiddenWriter(now time.Duration, guid rtps.GUID, discovery bool) *Writer {
	known := r.writers[guid] != nil
	w := r.Writer(now, guid)
	if w != nil && !known {
		if w.hidden, w.form, w.naming = true, verbatim, unnamed; discovery {
			w.promise.Topic = policy.Discovery
		}
	}
	return w
}

// NoteBulk notes that a writer sends more than discovery would.
func (w *Writer) NoteBulk() {
	if w.hidden && w.promise.Topic == policy.Discovery {
		w.promise.Topic, w.version = policy.Unnamed, w.version-1 // so that its streams get their controllers
	}
}

// PeerDialect returns the habits of readers from the writer's own vendor.
func (w *Writer) PeerDialect() *dialect.Reader { return &dialect.Of(w.vendor).Reader }
