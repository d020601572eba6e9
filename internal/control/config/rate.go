package config

import (
	"fmt"
	"math"
	"strings"
)

// The range of a rate, in bit/s.
const (
	minRate = 1e3
	maxRate = 1e12
)

var ratePrefixes = map[string]float64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30,
}

// ParseRate reads a rate in tc's units, such as "20mbit" or "20 Mbit/s", as
// bit/s. "auto" gives 0. What could mean bits or bytes is refused.
func ParseRate(s string) (int64, error) {
	if strings.EqualFold(strings.TrimSpace(s), "auto") {
		return 0, nil
	}
	if isUnlimited(s) {
		return 0, fmt.Errorf("%s is not a rate; write auto to follow the link, or a rate such as 20mbit", quote(s))
	}
	return parseFixedRate(s)
}

func parseFixedRate(s string) (int64, error) {
	n, unit, err := quantity(s, "2.5mbit")
	if err != nil {
		return 0, err
	}
	if n <= 0 || n > maxRate {
		return 0, rateRangeError(s)
	}
	if unit == "" {
		if n < 10_000 { // nobody means so few bits
			n *= 1e6
		}
		return 0, ambiguousRateError(s, "has no unit", n)
	}
	unit = strings.TrimSuffix(strings.TrimSuffix(unit, "/sec"), "/s")
	for _, base := range []string{"bit", "bits", "byte", "bytes", "bps", "b", ""} {
		prefix, found := strings.CutSuffix(unit, base)
		scale, known := ratePrefixes[prefix]
		if !found || !known {
			continue
		}
		switch n *= scale; base {
		case "bit", "bits":
		case "byte", "bytes":
			n *= 8
		case "bps":
			return 0, ambiguousRateError(s, "is bytes to tc and bits to most people", n)
		default:
			return 0, ambiguousRateError(s, "could be bits or bytes", n)
		}
		if n < minRate || n > maxRate {
			return 0, rateRangeError(s)
		}
		return int64(math.Round(n)), nil
	}
	return 0, fmt.Errorf("%s has an unknown unit; %s", quote(s), suggest(unit, []string{"mbit", "kbit", "gbit", "bit"}))
}

func rateRangeError(s string) error {
	return fmt.Errorf("%s is out of range; write a rate from %s to %s", quote(s), formatRate(minRate), formatRate(maxRate))
}

func ambiguousRateError(s, why string, n float64) error {
	return fmt.Errorf("%s %s; write %s if you mean bits, or %s if you mean bytes", quote(s), why, formatRate(n), formatRate(8*n))
}

// FormatRate spells a rate in bit/s as a config does.
func FormatRate(bitsPerSecond int64) string { return formatRate(float64(bitsPerSecond)) }

func formatRate(n float64) string {
	for _, prefix := range []string{"g", "m", "k"} {
		if scale := ratePrefixes[prefix]; n >= scale {
			return decimal(n/scale) + prefix + "bit"
		}
	}
	return decimal(n) + "bit"
}

// DescribeRate spells a rate in bit/s to four figures, as in "209.7 Mbit/s".
func DescribeRate(n float64) string {
	units := []string{"bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"}
	for ; n >= 999.95 && len(units) > 1; n /= 1000 {
		units = units[1:]
	}
	return fmt.Sprintf("%.4g %s", n, units[0])
}
