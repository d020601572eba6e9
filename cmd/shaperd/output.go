package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/support/safetext"
)

// show prints an answer as text, or as JSON if the command's --json is set.
func show[T any](cmd *cobra.Command, answer T, text func(T) string) error {
	if cmd.Flag("json").Value.String() == "true" {
		return safetext.WriteJSON(cmd.OutOrStdout(), answer)
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), text(answer))
	return err
}

// listed prints an error of several lines as a list, and returns the summary.
func listed(cmd *cobra.Command, err error, summary string) error {
	if !strings.Contains(err.Error(), "\n") {
		return err
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		cmd.PrintErrln(safetext.Escape(line))
	}
	return errors.New(summary)
}
