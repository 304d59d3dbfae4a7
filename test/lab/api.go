package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
)

// call uses a route of docs/api.md. Starting a command instead costs an
// emulated guest half a second.
func (d *Daemon) call(method, route string, result any) {
	d.t.Helper()
	client := http.Client{Timeout: 4 * Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", d.Socket)
		},
	}}
	request, err := http.NewRequest(method, "http://pccd/v1/"+route, nil)
	must(d.t, err)
	response, err := client.Do(request)
	must(d.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(d.t, err)
	if response.StatusCode != http.StatusOK {
		d.t.Fatalf("%s %s: %s: %s", method, route, response.Status, body)
	}
	must(d.t, json.Unmarshal(body, result))
}

// Get decodes the answer to a route of the control API, such as "dataplane".
func (d *Daemon) Get(route string, result any) {
	d.t.Helper()
	d.call(http.MethodGet, route, result)
}

// AwaitProblem waits until a standing problem of the dataplane holds a word,
// or until none does.
func (d *Daemon) AwaitProblem(word string, stands bool) {
	d.t.Helper()
	Eventually(d.t, func() error {
		d.t.Helper()
		var dataplane struct{ Problems []string }
		d.Get("dataplane", &dataplane)
		found := slices.ContainsFunc(dataplane.Problems, func(problem string) bool { return strings.Contains(problem, word) })
		if found != stands {
			return fmt.Errorf("a problem that names %q: %v, want %v; the problems are %q", word, found, stands, dataplane.Problems)
		}
		return nil
	})
}

// Attachment is a program of pccd's on a link.
type Attachment struct{ Interface, Hook string }

// Attachments lists the daemon's programs.
func (d *Daemon) Attachments() []Attachment {
	d.t.Helper()
	var dataplane struct{ Attachments []Attachment }
	d.Get("dataplane", &dataplane)
	return dataplane.Attachments
}

// AwaitProgram waits until a link has a program.
func (d *Daemon) AwaitProgram(link string) {
	d.t.Helper()
	Eventually(d.t, func() error {
		d.t.Helper()
		attachments := d.Attachments()
		if !slices.ContainsFunc(attachments, func(a Attachment) bool { return a.Interface == link }) {
			return fmt.Errorf("%s has no program; they are at %+v", link, attachments)
		}
		return nil
	})
}
