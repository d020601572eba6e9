package status

import "iter"

type reason struct {
	name  string // as in JSON
	count *uint64
}

// reasons is the one list that sums, views and metrics go by.
func (d *Drops) reasons() [15]reason {
	return [...]reason{
		{"superseded", &d.Superseded},
		{"keep_latest", &d.KeepLatest},
		{"max_age", &d.MaxAge},
		{"max_hz", &d.MaxHz},
		{"every_nth", &d.EveryNth},
		{"unpolled", &d.Unpolled},
		{"memory", &d.Memory},
		{"incomplete", &d.Incomplete},
		{"duplicate", &d.Duplicate},
		{"malformed", &d.Malformed},
		{"limit", &d.Limit},
		{"unmatched", &d.Unmatched},
		{"unread", &d.Unread},
		{"overrun", &d.Overrun},
		{"send", &d.Send},
	}
}

// All yields every reason, always in the same order, with its count.
func (d Drops) All() iter.Seq2[string, uint64] {
	return func(yield func(string, uint64) bool) {
		for _, r := range d.reasons() {
			if !yield(r.name, *r.count) {
				return
			}
		}
	}
}

// Add sums other into d.
func (d *Drops) Add(other Drops) {
	from := other.reasons()
	for i, r := range d.reasons() {
		*r.count += *from[i].count
	}
}

// Total is the sum over all reasons.
func (d Drops) Total() (total uint64) {
	for _, r := range d.reasons() {
		total += *r.count
	}
	return total
}
