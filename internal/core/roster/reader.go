package roster

import (
	"net/netip"
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/rtps"
)

// A Reader is a remote reader of one writer: matched by discovery, known from
// its answers, or both.
type Reader struct {
	list.Handle[Reader]
	guid      rtps.GUID
	dialect   *dialect.Reader
	announced discovery.Endpoint // zero if discovery does not know it
	matched   bool
	since     int64
	src, dst  netip.AddrPort // of its answers; invalid until the first
	lastHeard time.Duration
}

// GUID returns the reader's GUID.
func (rd *Reader) GUID() rtps.GUID { return rd.guid }

// Dialect returns its vendor's habits.
func (rd *Reader) Dialect() *dialect.Reader { return rd.dialect }

// Answers reports whether an acknowledgement of its has passed here.
func (rd *Reader) Answers() bool { return rd.src.IsValid() }

// Reliable reports whether it asks for what it misses.
func (rd *Reader) Reliable() bool { return rd.announced.Reliable || rd.Answers() }

// Since returns the writer's highest sample when the reader became known.
func (rd *Reader) Since() int64 { return rd.since }

// Addr returns the address that it sends from.
func (rd *Reader) Addr() netip.Addr {
	if rd.Answers() {
		return rd.src.Addr()
	}
	return rd.announced.Addr
}

// Reader returns the writer's reader with this GUID, or nil.
func (w *Writer) Reader(guid rtps.GUID) *Reader {
	for _, rd := range w.readers {
		if rd.guid == guid {
			return rd
		}
	}
	return nil
}

// Answering returns the writer and the reader of an answer that came by the
// given route, or nils past a limit.
func (r *Roster) Answering(now time.Duration, writer, reader rtps.GUID, vendor rtps.Vendor, route *fragment.Route) (*Writer, *Reader) {
	// Other hosts must not be able to fill the table of this one's writers.
	if r.writers[writer] == nil && len(r.writers) >= maxWriters/4 {
		r.meters.Dropped(meter.Limit)
		return nil, nil
	}
	w := r.Writer(now, writer)
	if w == nil {
		return nil, nil
	}
	rd := w.Reader(reader)
	if rd == nil {
		if rd = r.addReader(w, reader); rd == nil {
			r.meters.Dropped(meter.Limit)
			return nil, nil
		}
		rd.announced, _ = r.directory.Reader(reader)
	}
	if rd.lastHeard = now; !rd.Answers() {
		rd.src, rd.dst, rd.dialect = route.Src, route.Dst, &dialect.Of(vendor).Reader
		r.locate(now, rd)
		for _, s := range w.streams {
			if s.reaches(rd) {
				s.findReaders()
			}
		}
		r.noteChange(w)
	}
	return w, rd
}

// locate has discovery look for a reader that it does not know.
func (r *Roster) locate(now time.Duration, rd *Reader) {
	if rd.announced.GUID != rd.guid && !rd.guid.Entity.Builtin() {
		r.directory.Wanted(now, rd.guid, rd.src, rd.dst, true)
	}
}

func (r *Roster) addReader(w *Writer, guid rtps.GUID) *Reader {
	if len(w.readers) >= maxReadersPerWriter || r.readers >= maxReaders {
		return nil
	}
	rd := &Reader{Handle: r.readerHandles.New(), guid: guid, dialect: &dialect.Of(guid.Prefix.Vendor()).Reader, since: w.offered}
	w.readers = append(w.readers, rd)
	r.readers++
	return rd
}

// match sets which readers discovery matches with the writer.
func (r *Roster) match(w *Writer, matched []discovery.Endpoint) {
	known := make(map[rtps.GUID]*Reader, len(w.readers))
	for _, rd := range w.readers {
		known[rd.guid] = rd
	}
	for i := range matched {
		rd := known[matched[i].GUID]
		if delete(known, matched[i].GUID); rd == nil {
			rd = r.addReader(w, matched[i].GUID)
		}
		if rd != nil {
			rd.announced, rd.matched = matched[i], true
		}
	}
	r.dropReaders(w, func(rd *Reader) bool { return rd.matched && known[rd.guid] != nil })
}

// dropReaders forgets some of a writer's readers. Its streams have yet to hear of it.
func (r *Roster) dropReaders(w *Writer, gone func(*Reader) bool) (dropped bool) {
	w.readers = slices.DeleteFunc(w.readers, func(rd *Reader) bool {
		if !gone(rd) {
			return false
		}
		r.readerHandles.Release(rd.Handle)
		r.readers--
		dropped = true
		return true
	})
	if dropped {
		w.NoteUnmatch()
	}
	return dropped
}
