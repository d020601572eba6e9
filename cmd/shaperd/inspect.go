package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/tools/inspect"
)

func newInspectCommand() *cobra.Command {
	var rate, device string
	cmd := &cobra.Command{
		Use:   "inspect CAPTURE",
		Short: "Show what a pcap or pcapng holds, by topic",
		Long: `Reads a capture from tcpdump or Wireshark, gzipped or not, and gives each
topic's rate, sample size, IP fragmentation and retransmissions. "-" reads
standard input. It needs no privileges and no daemon.

Record on the sender, to see every retransmission, and filter by "udp", not by
port. Names come from discovery, so start recording before the nodes start, or
record "-i any" while "shaperd run --observe" starts and asks them again. It reads
pcap and pcapng with Ethernet, VLAN, Linux cooked, raw IP or radiotap frames;
decrypt WPA first. A damaged file is read as far as it goes.

RATE counts all copies and headers, over the time in which the topic was
published. IP FRAG is the share of its datagrams that IP cut up, and RETRANS the
share of its bytes that had been sent before.

With --rate it suggests a config for the host that sent most, from what that sent
to other hosts. 85% of the rate is shared fairly between its topics, and one that
needs more gets keep_latest and max_hz, unless its samples cannot stand in for
each other.`,
		Example: `  shaperd inspect robot.pcap
  shaperd inspect robot.pcapng.gz --rate 20mbit`,
		Args: exactly(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			bitsPerSecond, err := suggestionRate(cmd, rate)
			if err != nil {
				return err
			}
			report, err := readCapture(cmd, args[0])
			if err != nil {
				return err
			}
			if bitsPerSecond > 0 {
				if report.SuggestedConfig, err = report.Suggest(device, bitsPerSecond); err != nil {
					return err
				}
			}
			return show(cmd, report, (*inspect.Report).String)
		},
	}
	cmd.Flags().Bool("json", false, "print the report as JSON")
	cmd.Flags().StringVar(&rate, "rate", "", "suggest a config for a link of this `RATE`, such as 20mbit")
	cmd.Flags().StringVar(&device, "interface", "", "`NAME` of the interface in that config (default: the capture's, or wlan0)")
	return cmd
}

// suggestionRate returns 0 if no config is asked for.
func suggestionRate(cmd *cobra.Command, rate string) (int64, error) {
	if !cmd.Flags().Changed("rate") {
		if cmd.Flags().Changed("interface") {
			return 0, errors.New("--interface is for the suggested config; add --rate")
		}
		return 0, nil
	}
	bitsPerSecond, err := config.ParseRate(rate)
	if err != nil {
		return 0, fmt.Errorf("--rate: %w", err)
	}
	if bitsPerSecond == 0 {
		return 0, errors.New("--rate: a capture does not show what the link can carry; give a rate such as 20mbit")
	}
	return bitsPerSecond, nil
}

func readCapture(cmd *cobra.Command, path string) (*inspect.Report, error) {
	in, size := cmd.InOrStdin(), int64(0)
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			size = info.Size()
		}
		in = file
	}
	stderr, ok := cmd.ErrOrStderr().(*os.File)
	progress := inspect.NewProgress(in, size, cmd.ErrOrStderr(), ok && term.IsTerminal(int(stderr.Fd())), time.Now)
	defer progress.Done()
	report, err := inspect.Read(cmd.Context(), progress)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return report, nil
}
