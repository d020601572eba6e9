package main

import "github.com/spf13/cobra"

func newReloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Read the config file again",
		Long: `Read the config file again, as on SIGHUP. Nothing that is queued is lost.
A bad file is refused, and the running config stays.`,
		Args: exactly(0),
		RunE: func(cmd *cobra.Command, _ []string) error { return client(cmd).Reload(cmd.Context()) },
	}
}
