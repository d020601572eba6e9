package metrics

// counters keeps each counter from falling while its series lasts. A topic's is a
// sum over links, of which a reload may remove or replace one, and Prometheus
// would take what is left for new traffic.
type counters struct {
	last, next map[string]counter // by series, of the last scrape and of this one
}

type counter struct{ read, carried float64 }

func (c *counters) beginScrape() { c.last, c.next = c.next, make(map[string]counter, len(c.next)) }

// rising returns what to publish for a series whose count is now read.
func (c *counters) rising(series string, read float64) float64 {
	last := c.last[series]
	next := counter{read, last.carried + max(last.read-read, 0)}
	c.next[series] = next
	return next.read + next.carried
}
