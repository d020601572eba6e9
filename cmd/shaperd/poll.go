package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/internal/tools/view"
	"github.com/shaperd/shaperd/poll"
)

func newPollCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "poll",
		Short: "Ask for only some of a topic's samples",
		Long: `Ask for only some of a topic's samples. On the robot a request is for
--subscriber, or else for every subscriber. On a subscriber's host, --robot
names the robot's poll.listen address, and the request is for this host.`,
		Example: `  shaperd poll set /camera/image 0
  shaperd poll add /camera/image 1 --robot robot.local:7399`,
	},
		pollCommand("set TOPIC N", "Pass the next N samples of each publisher, then none", 2, counting((*poll.Client).Set)),
		pollCommand("add TOPIC N", "Pass N more samples of each publisher", 2, counting((*poll.Client).Add)),
		pollCommand("restore TOPIC", "Return to a normal subscription", 1,
			func(ctx context.Context, c *poll.Client, args []string) (poll.Status, error) {
				return c.Restore(ctx, args[0])
			}),
		newPollLimitCommand(),
		pollCommand("check TOPIC", "Show a topic's state; fail if it cannot be polled", 1,
			func(ctx context.Context, c *poll.Client, args []string) (poll.Status, error) {
				return c.Support(ctx, args[0])
			}),
		newPollActiveCommand(),
	)
}

type pollRequest func(ctx context.Context, c *poll.Client, args []string) (poll.Status, error)

func pollCommand(use, short string, args int, request pollRequest) *cobra.Command {
	var robot, subscriber string
	cmd := &cobra.Command{
		Use: use, Short: short, Args: exactly(args), ValidArgsFunction: completeTopic,
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := pollClient(cmd, robot, subscriber)
			if err != nil {
				return err
			}
			defer c.Close()
			s, err := request(cmd.Context(), c, args)
			if err != nil && robot == "" {
				return socketapi.Explain(socketPath(cmd), err)
			} else if err != nil {
				return err
			}
			if s.Observing {
				cmd.PrintErrf("shaperd: warning: %v: every sample is still sent\n", poll.ErrObserving)
			}
			return show(cmd, s, func(s poll.Status) string { return view.Poll(args[0], s) + "\n" })
		},
	}
	cmd.Flags().StringVar(&robot, "robot", "", "ask the shaperd at `HOST:PORT`, for this host")
	cmd.Flags().StringVar(&subscriber, "subscriber", "", "ask for the subscriber at `ADDR` only")
	cmd.Flags().Bool("json", false, "print the resulting state as JSON")
	return cmd
}

// pollClient refuses an empty flag, which is a script's unset variable: taken
// as absent, it would widen the request to every subscriber.
func pollClient(cmd *cobra.Command, robot, subscriber string) (*poll.Client, error) {
	switch remote, one := cmd.Flags().Changed("robot"), cmd.Flags().Changed("subscriber"); {
	case remote && one:
		return nil, errors.New("--robot asks for this host, so it cannot go with --subscriber")
	case remote && robot == "":
		return nil, errors.New("--robot is empty: give HOST:PORT")
	case remote:
		return poll.NewRemote(robot), nil
	case one:
		addr, err := netip.ParseAddr(subscriber)
		if err != nil {
			return nil, fmt.Errorf("--subscriber %q is not an IP address", subscriber)
		}
		return poll.NewLocal(socketPath(cmd)).For(addr), nil
	}
	return poll.NewLocal(socketPath(cmd)), nil
}

func counting(op func(*poll.Client, context.Context, string, int64) (poll.Status, error)) pollRequest {
	return func(ctx context.Context, c *poll.Client, args []string) (poll.Status, error) {
		n, err := strconv.ParseUint(args[1], 10, 63)
		if err != nil {
			return poll.Status{}, fmt.Errorf("%q is not a number of samples", args[1])
		}
		return op(c, ctx, args[0], int64(n))
	}
}

func newPollLimitCommand() *cobra.Command {
	var maxHz float64
	var everyNth int
	cmd := pollCommand("limit TOPIC", "Thin a topic out, within the config's limits", 1,
		func(ctx context.Context, c *poll.Client, args []string) (poll.Status, error) {
			return c.Limit(ctx, args[0], maxHz, everyNth)
		})
	cmd.Flags().Float64Var(&maxHz, "max-hz", 0, "pass at most `N` samples a second; 0 or absent lifts the limit")
	cmd.Flags().IntVar(&everyNth, "every-nth", 0, "pass one sample in `N`; 0 or absent lifts the limit")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if !cmd.Flags().Changed("max-hz") && !cmd.Flags().Changed("every-nth") {
			return errors.New("give --max-hz or --every-nth")
		}
		return nil
	}
	return cmd
}

func newPollActiveCommand() *cobra.Command {
	var last int
	cmd := &cobra.Command{
		Use:               "active TOPIC",
		Short:             "Print how many subscribers would get the next sample",
		Args:              exactly(1),
		ValidArgsFunction: completeTopic,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			c := poll.NewLocal(socketPath(cmd))
			defer c.Close()
			var n int
			if cmd.Flags().Changed("while") {
				n, err = c.WaitActive(cmd.Context(), args[0], last)
			} else {
				n, err = c.Active(cmd.Context(), args[0])
			}
			if err != nil {
				return socketapi.Explain(socketPath(cmd), err)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), n)
			return err
		},
	}
	cmd.Flags().IntVar(&last, "while", 0, "first wait for as long as the number is `N`")
	return cmd
}
