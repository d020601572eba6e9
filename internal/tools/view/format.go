// Package view writes the daemon's reports for people to read.
package view

import (
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

// scale returns v to three figures, and its prefix. Figures that would round
// up to 1000 take the next prefix.
func scale(v, step float64, prefixes ...string) (figures, prefix string) {
	i := 0
	for ; math.Abs(v) >= 999.5 && i < len(prefixes)-1; i++ {
		v /= step
	}
	decimals := 0
	switch a := math.Abs(v); {
	case i == 0 && v == math.Trunc(v):
	case a < 9.995:
		decimals = 2
	case a < 99.95:
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64), prefixes[i]
}

func decimal(v float64) (figures, prefix string) {
	return scale(v, 1000, "", "k", "M", "G", "T", "P", "E")
}

// Number spells a count or a rate in at most five cells, such as "47.5M".
func Number(v float64) string {
	figures, prefix := decimal(v)
	return figures + prefix
}

// BitRate spells a rate such as "47.5 Mbit/s".
func BitRate(bitsPerSecond float64) string {
	figures, prefix := decimal(math.Round(bitsPerSecond))
	return figures + " " + prefix + "bit/s"
}

// Bytes spells a size such as "64.0 MiB".
func Bytes(n float64) string {
	figures, unit := scale(n, 1024, "B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")
	return figures + " " + unit
}

// Delay spells a time in at most five cells, such as "0.4ms" or "12s".
func Delay(seconds float64) string {
	if seconds <= 0 {
		return "0"
	}
	v, unit := seconds/86400, "d"
	switch {
	case seconds < 0.9995:
		v, unit = seconds*1000, "ms"
	case seconds < 120:
		v, unit = seconds, "s"
	case seconds < 2*3600:
		v, unit = seconds/60, "m"
	case seconds < 2*86400:
		v, unit = seconds/3600, "h"
	}
	if v < 9.95 {
		return strconv.FormatFloat(v, 'f', 1, 64) + unit
	}
	return strconv.FormatFloat(v, 'f', 0, 64) + unit
}

// Count spells a controller's count as the config does.
func Count(n int64) string {
	if n == -1 {
		return "unlimited"
	}
	return strconv.FormatInt(n, 10)
}

// Period spells a controller's period as the config does.
func Period(seconds float64) string {
	if seconds < 0 {
		return "infinite"
	}
	return time.Duration(math.Round(seconds * 1e9)).String()
}

// Pace spells a rate together with where it comes from.
func Pace(r status.Rate) string {
	switch {
	case r.BitsPerSecond > 0:
		return BitRate(r.BitsPerSecond) + " (" + r.Source + ")"
	case r.Source == "none":
		return "not throttled (no signal)"
	case r.Source == "" || r.Source == "fixed":
		return "not throttled"
	}
	return "not throttled (" + r.Source + ")"
}

// State says whether a link carries traffic.
func State(l status.Link) string {
	switch {
	case l.Hook == "":
		return "waiting"
	case l.Up:
		return "up"
	}
	return "down"
}

// Drops lists the reasons that occurred, with their counts.
func Drops(d status.Drops) string {
	var parts []string
	for reason, n := range d.All() {
		if n > 0 {
			parts = append(parts, reason+" "+strconv.FormatUint(n, 10))
		}
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, ", ")
}
