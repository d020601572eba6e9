package metrics

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
)

// A collector takes one status report for each scrape.
type collector struct {
	source Source

	mu                   sync.Mutex
	topics, destinations admittedSet
	counters             counters
}

// Describe sends nothing, which registers the collector as unchecked.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), statusTimeout)
	defer cancel()
	c.mu.Lock() // an older report after a newer would look like counts that fell
	defer c.mu.Unlock()
	s, err := c.source(ctx)
	if err != nil { // fails the scrape, so that "up" tells of a stuck data path
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	topics := admit(&c.topics, maxTopics, s.Topics, rankTopic)
	destinations := admit(&c.destinations, maxDestinations, s.Destinations, rankDestination)
	c.counters.beginScrape()

	root := scope{out: out, counters: &c.counters, prefix: "shaperd"}
	root.daemon(s)
	const omitted = "Topics or destinations that have no series, because there are too many."
	root.with("kind", "topic").put("omitted", omitted, float64(len(s.Topics)-len(topics)))
	root.with("kind", "destination").put("omitted", omitted, float64(len(s.Destinations)-len(destinations)))
	for _, l := range s.Links {
		root.of("link", l.Name).link(l)
	}
	for _, d := range destinations {
		root.with("link", d.Link).of("destination", d.Address).destination(d)
	}
	for _, t := range topics {
		root.of("topic", t.Name).topic(t)
	}
	for _, ctl := range s.Controllers {
		root.of("controller", ctl.Name).controller(ctl)
	}
}

// A scope is a prefix of names and a set of labels.
type scope struct {
	out            chan<- prometheus.Metric
	counters       *counters
	prefix         string
	labels, values []string
}

func (s scope) with(name, value string) scope {
	s.labels = append(slices.Clip(s.labels), name)
	s.values = append(slices.Clip(s.values), label(value))
	return s
}

func (s scope) of(kind, name string) scope {
	s.prefix += "_" + kind
	return s.with(kind, name)
}

// put sends a counter if the name ends in _total, and otherwise a gauge.
func (s scope) put(name, help string, value float64) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind, value = prometheus.CounterValue, s.counters.rising(s.prefix+name+"\n"+strings.Join(s.values, "\n"), value)
	}
	desc := prometheus.NewDesc(s.prefix+"_"+name, help, s.labels, nil)
	metric, err := prometheus.NewConstMetric(desc, kind, value, s.values...)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s.out <- metric
}
