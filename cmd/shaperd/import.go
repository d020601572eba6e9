package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/shaperd/shaperd/internal/tools/importer"
)

func newImportCommand() *cobra.Command {
	var profile string
	cmd := &cobra.Command{
		Use:   "import XML",
		Short: "Make a config from Connext or Fast DDS flow controller profiles",
		Long: `Import prints a config with the flow controllers of a Connext or Fast DDS XML
file, at the rates that they had there, and a rule for each topic that uses one.
What has no equivalent is listed at the end of the config and on standard error.`,
		Example: "  shaperd import USER_QOS_PROFILES.xml > shaperd.yaml",
		Args:    exactly(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			result, err := importer.Import(f, profile)
			if err != nil {
				return listed(cmd, fmt.Errorf("%s: %w", args[0], err), args[0]+" gives no config")
			}
			if _, err := cmd.OutOrStdout().Write(result.YAML); err != nil {
				return err
			}
			for _, lost := range result.Lost {
				fmt.Fprintln(cmd.ErrOrStderr(), "not carried over:", lost)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&profile, "profile", "", "import only this Connext `profile`, or apply this Fast DDS writer profile to all topics")
	return cmd
}
