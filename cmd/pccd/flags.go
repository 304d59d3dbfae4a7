package main

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pccd/pccd/internal/cli"
	"github.com/pccd/pccd/internal/config"
	"github.com/pccd/pccd/internal/control"
	"github.com/pccd/pccd/internal/status"
)

// completionWait keeps a busy daemon from hanging the shell.
const completionWait = 2 * time.Second

// must is for errors that only a misspelt flag name in this package can cause.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func jsonFlag(command *cobra.Command) *bool {
	return command.Flags().Bool("json", false, "print JSON")
}

func printTo(command *cobra.Command, print func(*cli.Printer)) error {
	p := cli.NewPrinter(command.OutOrStdout())
	print(p)
	return p.Err()
}

// remote is a command that talks to the daemon.
type remote struct {
	*cobra.Command
	socket *string
	asJSON *bool
	// passed are the flags that become parameters of the request.
	passed []string
}

func newRemote(command *cobra.Command) *remote {
	if command.Args == nil {
		command.Args = cobra.NoArgs
	}
	command.ValidArgsFunction = cobra.NoFileCompletions
	command.Flags().SortFlags = false
	return &remote{Command: command}
}

// pass adds a flag that the daemon checks. complete may be nil.
func (r *remote) pass(name, usage string, complete cobra.CompletionFunc) *remote {
	r.Flags().String(name, "", usage)
	r.passed = append(r.passed, name)
	if complete == nil {
		complete = cobra.NoFileCompletions
	}
	must(r.RegisterFlagCompletionFunc(name, complete))
	return r
}

func (r *remote) passBool(name, usage string) *remote {
	r.Flags().Bool(name, false, usage)
	r.passed = append(r.passed, name)
	return r
}

// does adds the flags that all such commands have, and the action.
func (r *remote) does(do func(ctx context.Context, request cli.Request, p *cli.Printer, args []string) error) *cobra.Command {
	r.asJSON = jsonFlag(r.Command)
	r.socket = r.Flags().StringP("socket", "s", "", "the daemon's control socket, a `path` (default $PCCD_SOCKET, or "+config.DefaultControlSocket+")")
	r.RunE = action(func(command *cobra.Command, args []string) error {
		return do(command.Context(), r.request(), cli.NewPrinter(command.OutOrStdout()), args)
	})
	return r.Command
}

func (r *remote) request() cli.Request {
	socket := cmp.Or(*r.socket, os.Getenv("PCCD_SOCKET"), config.DefaultControlSocket)
	request := cli.Request{Client: control.NewClient(socket), Query: url.Values{}, JSON: *r.asJSON}
	for _, name := range r.passed {
		if flag := r.Flags().Lookup(name); flag.Changed {
			request.Query.Set(strings.ReplaceAll(name, "-", "_"), flag.Value.String())
		}
	}
	return request
}

func words(choices ...string) cobra.CompletionFunc {
	return cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)
}

// fromPolicies completes from the daemon's policies that match the other flags.
func (r *remote) fromPolicies(pick func(*status.Policy) []string) cobra.CompletionFunc {
	return func(*cobra.Command, []string, string) (choices []string, _ cobra.ShellCompDirective) {
		ctx, cancel := context.WithTimeout(context.Background(), completionWait)
		defer cancel()
		request := r.request()
		request.Query.Del("path")
		request.Query.Del("id")
		// What has arrived when an error strikes is still worth offering.
		_ = control.Each(ctx, request.Client, "policies", request.Query, func(policy status.Policy) error {
			choices = append(choices, pick(&policy)...)
			return nil
		})
		slices.Sort(choices)
		return slices.Compact(choices), cobra.ShellCompDirectiveNoFileComp
	}
}

func colors(policy *status.Policy) []string { return []string{fmt.Sprint(policy.Color)} }

func endpoints(policy *status.Policy) []string { return []string{policy.Endpoint.String()} }

// pathNames offers a name only if a shell takes it as one plain word, since a peer chose it.
func pathNames(policy *status.Policy) (names []string) {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_./"
	for _, path := range policy.CandidatePaths {
		if path.Name != "" && strings.Trim(path.Name, plain) == "" {
			names = append(names, path.Name)
		} else {
			names = append(names, path.ID)
		}
	}
	return names
}

func listIDs(policy *status.Policy) (ids []string) {
	for _, path := range policy.CandidatePaths {
		for _, list := range path.SegmentLists {
			ids = append(ids, fmt.Sprint(list.ID))
		}
	}
	return ids
}
