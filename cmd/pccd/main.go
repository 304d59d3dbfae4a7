// Command pccd makes a Linux router a Segment Routing Policy headend, and is
// the tool that operates it. docs/commands.md describes the commands.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/pccd/pccd/internal/safetext"
)

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	command, err := newRoot().ExecuteC()
	if err == nil {
		return
	}
	complain(err)
	if _, ran := errors.AsType[failure](err); ran {
		os.Exit(exitFailure)
	}
	fmt.Fprintf(os.Stderr, "See \"%s --help\".\n", command.CommandPath())
	os.Exit(exitUsage)
}

func complain(err error) { fmt.Fprintln(os.Stderr, "pccd:", safetext.Lines(err.Error())) }

// failure is the error of a command that was typed correctly.
type failure struct{ error }

func action(do func(command *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		if err := do(command, args); err != nil {
			return failure{err}
		}
		return nil
	}
}

func newRoot() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "pccd",
		Short: "A Segment Routing Policy headend for Linux",
		Long: `pccd turns a Linux router into a Segment Routing Policy headend. Candidate
paths come from a PCE, from BGP or from its configuration file.

To learn why traffic is or is not on a path, start with "pccd trace".`,
		Version: versionText(), SilenceUsage: true, SilenceErrors: true,
	}
	root.SetVersionTemplate("{{.Version}}\n")
	add := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	add("Set up and run:", checkCommand(), doctorCommand(), runCommand(), cleanupCommand())
	add("Look:", showCommand(), traceCommand(), eventsCommand(), decodeCommand())
	add("Change:", reloadCommand(), drainCommand(), undrainCommand(), logCommand())
	root.AddCommand(versionCommand(), manualCommand())
	return root
}
