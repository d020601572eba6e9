package main

import (
	"errors"
	"fmt"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/support/safetext"
	"github.com/shaperd/shaperd/internal/tools/top"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const allUsage = "show idle topics, services and actions too"

func newStatusCommand() *cobra.Command {
	var asJSON, all bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Say how the link is, and show destinations, topics and controllers",
		Args:  exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if asJSON {
				raw, err := client(cmd).RawStatus(cmd.Context())
				if err != nil {
					return err
				}
				return safetext.WriteJSON(cmd.OutOrStdout(), raw)
			}
			s, err := client(cmd).Status(cmd.Context())
			if err != nil {
				return err
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), view.Status(s, all))
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print every field, as JSON")
	cmd.Flags().BoolVarP(&all, "all", "a", false, allUsage)
	return cmd
}

func newTopCommand() *cobra.Command {
	var o top.Options
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the traffic live",
		Long:  "Watch links, topics, subscribers and controllers live. Press ? for the keys.",
		Args:  exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.Interval < 100*time.Millisecond {
				return errors.New("--interval must be 100ms or more")
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
			defer stop()
			o.Socket = socketPath(cmd)
			return top.Run(ctx, o)
		},
	}
	cmd.Flags().DurationVar(&o.Interval, "interval", time.Second, "`TIME` between updates")
	cmd.Flags().BoolVarP(&o.All, "all", "a", false, allUsage)
	return cmd
}
