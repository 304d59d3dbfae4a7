package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pccd/pccd/internal/cli"
)

func reloadCommand() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "reload", Short: "Apply what changed in the configuration file",
		Long: `Have the daemon read its file again and apply only the difference. A bad file
changes nothing, and its faults are listed. SIGHUP does the same, and logs them.
With --dry-run the daemon makes every check of a reload, against its peers' paths
and the ports in use too, and says what would change.`,
	}).passBool("dry-run", "only say whether the file would be accepted, and what would change")
	return r.does(func(ctx context.Context, request cli.Request, p *cli.Printer, _ []string) error {
		return cli.Reload(ctx, request, p)
	})
}

func drainCommand() *cobra.Command {
	return listCommand(&cobra.Command{
		Use: "drain", Short: "Take one segment list out of use",
		Long: `Take one segment list out of use, whatever its source, until "pccd undrain". Its
traffic moves to the other lists or, if it was the last, to the next candidate
path. A drain outlasts updates and restarts; "pccd show status" lists them all.`,
		Example: "  pccd drain --color 100 --endpoint fc00:e::1 --id 2",
	})
}

func undrainCommand() *cobra.Command {
	return listCommand(&cobra.Command{Use: "undrain", Short: "Put a drained list back into use"})
}

func listCommand(command *cobra.Command) *cobra.Command {
	r := newRemote(command)
	r.pass("color", "the policy's `color`", r.fromPolicies(colors)).
		pass("endpoint", "the policy's endpoint `address`", r.fromPolicies(endpoints)).
		pass("path", "the candidate path's `name` or ID, if several have such a list", r.fromPolicies(pathNames)).
		pass("id", "the list's `ID`: PCEP Path ID, BGP Segment List ID or configured id", r.fromPolicies(listIDs))
	for _, name := range []string{"color", "endpoint", "id"} {
		must(r.MarkFlagRequired(name))
	}
	return r.does(func(ctx context.Context, request cli.Request, p *cli.Printer, _ []string) error {
		return cli.Drain(ctx, request, p, command.Name())
	})
}

func logCommand() *cobra.Command {
	r := newRemote(&cobra.Command{
		Use: "log", Short: "Change the log level, or trace PCEP and BGP messages",
		Long: `Change how the running daemon logs, and print the settings in force. A change
lasts until a restart, or a reload that alters the same setting.`,
		Example: "  pccd log --trace on\n  pccd log --level debug --trace off",
	}).
		pass("level", "the `level`: error, warn, info or debug", words("error", "warn", "info", "debug")).
		pass("format", "the `format`: text or json", words("text", "json")).
		pass("trace", "log every message: `on` or off", words("on", "off"))
	return r.does(func(ctx context.Context, request cli.Request, p *cli.Printer, _ []string) error {
		return cli.ChangeLog(ctx, request, p)
	})
}
