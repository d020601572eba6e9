package main

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// table is rows of text under a header row.
type table [][]string

// table has a row for each figure and a column for each mode, with the stacks
// side by side. It is nil if none of the scenario's cells has been run.
func (s *scenario) table(r results) table {
	var stacks []lab.Stack
	var columns []mode
	for _, m := range s.modes {
		for _, stack := range s.stacks {
			if _, ran := r[cell{s, stack, m}.String()]; ran {
				if columns = append(columns, m); m != bridge {
					stacks = append(stacks, stack)
				}
			}
		}
	}
	if len(columns) == 0 {
		return nil
	}
	slices.Sort(stacks)
	stacks, columns = slices.Compact(stacks), slices.Compact(columns)
	sideBySide := func(m mode, text func(lab.Stack) string) string {
		if m == bridge {
			return text(noStack)
		}
		var parts []string
		for _, stack := range stacks {
			parts = append(parts, text(stack))
		}
		return strings.Join(parts, " / ")
	}

	rows := table{{sideBySide(stock, func(stack lab.Stack) string { return stackTitles[stack] })}}
	for _, m := range columns {
		rows[0] = append(rows[0], modeTitles[m])
	}
	for _, f := range figures {
		row, measured := []string{string(f)}, false
		for _, m := range columns {
			row = append(row, sideBySide(m, func(stack lab.Stack) string {
				c := cell{s, stack, m}
				_, ok := r.figure(c, f)
				measured = measured || ok
				if due, ok := r.figure(c, imagesDue); ok && f == images {
					row[0] = "images of " + number(due)
				}
				return r.format(c, f)
			}))
		}
		if measured {
			rows = append(rows, row)
		}
	}
	return rows
}

func (t table) text() string {
	var out strings.Builder
	w := tabwriter.NewWriter(&out, 0, 0, 3, ' ', 0)
	for _, row := range t {
		fmt.Fprintln(w, "  "+strings.Join(row, "\t"))
	}
	w.Flush()
	return out.String()
}

func (t table) markdown() string {
	var out strings.Builder
	for i, row := range t {
		fmt.Fprintf(&out, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&out, "|%s\n", strings.Repeat("---|", len(row)))
		}
	}
	return out.String()
}

const introduction = `<!-- Written by scripts/bench, from benchmarks.json. -->
# Benchmarks

![Images delivered and odometry delay, by mode](benchmarks.svg)

Real DDS nodes publish from one network namespace to another, across [a radio](#on-a-radio) or a bridge that limits the
rate (tbf, 400 ms of buffer) and loses frames at random. Offloads and shared memory are off. Beside the images runs
200-byte reliable odometry at 50 Hz. Age runs from ` + "`write()`" + ` to the reader's callback, and the images and odometry are
checked byte for byte. Each figure is from one run; "-" means that there was nothing to measure, such as the age of no images.
The daemon's CPU includes the bridge and the subscriber's kernel, which run in its sends. On a virtual machine, rate
errors and the last image or two vary with how late the host wakes it, and CPU and goodput with the host's other load.

| Mode | Between the publisher and the link |
|---|---|
| Stock | Nothing; the vendor's defaults. |
| tc tbf | A tbf qdisc on the robot at 95% of the link, with 50 ms of buffer. |
| Tuned | The vendor's settings: messages under the MTU, and for Fast DDS's images a round-robin flow controller at 85% of the link with a 10 ms period. In the open scenarios, the message size alone: it shows what packets under the MTU cost a subscriber. |
| shaperd | ` + "`--interface`, and `--rate`" + ` at 95% of the link. In the open scenarios, it and tbf are set to 10 Gbit/s. |
| shaperd, auto | ` + "`--interface`" + ` alone, measured after 3 s of traffic; on a radio, from the first sample. |
| TCP bridge | No DDS. It stands for zenoh-bridge or foxglove_bridge at their best: a connection for each topic, BBR, at most about 16 kB unsent in the socket, and the newest sample whenever that has room. |

` + "`scripts/bench`" + ` measures everything again. ` + "`scripts/bench -scenario lossy -stack cyclone -mode shaperd`" + ` runs one cell,
` + "`-save`" + ` merges it into this page, and ` + "`-help`" + ` lists the rest. These figures come from:

`

const radioMethod = `
## On a radio

The scenarios below cross a link that is played in userspace, where the robot cannot feel its queue:

` + "```text" + `
robot -> 500 kB buffer -> a rate, or a trace -> loss -> delay -> base
robot <------------------------------- delay <- loss <---------- base
` + "```" + `

Rates count Ethernet frames. Runs of loss count frames too, and their length is a mean. The nodes meet on the link's
rate and delay; loss and the trace begin with the first sample. The camera and odometry then write for 30 s.

| Figure | Is |
|---|---|
| Images | Those that arrive whole, up to 2 s after the last is written. |
| Use | The share of the link's capacity in those 30 s that became whole images. |
| Staleness | The age of the newest sample that the reader holds, taken every 10 ms. Unlike age on arrival, it counts losses and stalls. |
| Frames that the lab delivered late | Those over 5 ms behind their time. Above about 1%, the machine was too busy: measure again. |

` + "`scripts/bench -trace FILE`" + ` runs the lte scenarios on a trace in Mahimahi's format: each line is a millisecond at which
1,500 bytes may leave, and the file repeats. ` + "`-seed`" + ` changes the losses and the generated trace.

| Scenario | Set-up |
|---|---|
`

func page(r results) string {
	var runs []string
	for _, result := range r {
		runs = append(runs, fmt.Sprintf("- %s: `%s` on %s.\n", result.Origin.Date, result.Origin.Command, result.Origin.Machine))
	}
	slices.Sort(runs)
	var out strings.Builder
	out.WriteString(introduction + strings.Join(slices.Compact(runs), ""))
	writeScenarios(&out, otherScenarios, r)
	out.WriteString(radioMethod)
	for _, s := range onRadios {
		fmt.Fprintf(&out, "| %s | %s |\n", s.name, s.about)
	}
	writeScenarios(&out, onRadios, r)
	return out.String()
}

func writeScenarios(out *strings.Builder, list []*scenario, r results) {
	for _, s := range list {
		table := s.table(r)
		if table == nil {
			continue
		}
		fmt.Fprintf(out, "\n## %s\n\nSet-up: %s.\n\n%s", s.name, s.about, table.markdown())
		verdicts := s.verdicts(r)
		short := slices.DeleteFunc(slices.Clone(verdicts), func(v verdict) bool { return v.outcome == met })
		if len(verdicts) > 0 {
			fmt.Fprintf(out, "\nTargets met: %d of %d.\n", len(verdicts)-len(short), len(verdicts))
		}
		if len(short) > 0 {
			out.WriteString("\n")
		}
		for _, v := range short {
			fmt.Fprintf(out, "- **%s** (%s, %s) %s\n", strings.ToLower(string(v.outcome)), stackTitles[v.cell.stack], modeTitles[v.cell.mode], v.text)
		}
	}
}
