package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

// group makes cmd the parent of others. Left to itself, cobra answers a
// mistyped subcommand with the help and success.
func group(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	cmd.SuggestionsMinimumDistance = 2
	cmd.Args = cobra.ArbitraryArgs
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return cmd.Help()
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
		}
		return fmt.Errorf("unknown command %q; see %s --help", args[0], cmd.CommandPath())
	}
	return cmd
}

func explainFlag(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		if _, notNumber := strconv.Atoi(unknown.GetSpecifiedShortnames()); notNumber == nil {
			return fmt.Errorf("a negative number makes no sense here; usage: %s", cmd.UseLine())
		}
	}
	return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
}

// between accepts from least to most arguments, and otherwise shows which.
func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}

func exactly(n int) cobra.PositionalArgs { return between(n, n) }

// completeFirst completes the first argument from the running daemon.
func completeFirst(names func(status.Status) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, _ string) (found []string, _ cobra.ShellCompDirective) {
		if len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), time.Second)
		defer cancel()
		s, _ := client(cmd).Status(ctx) // without a daemon there is nothing to offer
		return names(s), cobra.ShellCompDirectiveNoFileComp
	}
}

var completeController = completeFirst(func(s status.Status) (names []string) {
	for _, c := range s.Controllers {
		names = append(names, c.Name)
	}
	return names
})

// Completion scripts expand the words that they are given, so a name from the
// network is offered only if it means nothing to a shell.
var completeTopic = completeFirst(func(s status.Status) (names []string) {
	for _, t := range s.Topics {
		if safetext.Word(t.Name) {
			names = append(names, t.Name)
		}
	}
	return names
})

func completeInterface(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	all, _ := net.Interfaces()
	for _, i := range all {
		if i.Flags&net.FlagLoopback == 0 {
			names = append(names, i.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
