package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"gopkg.in/yaml.v3"
)

// Steering is configuration that sends both destinations into the policy of
// color 100 and endpoint fc00:e::1.
const Steering = `
steering:
  - {prefix: "2001:db8:e::/64", color: 100, endpoint: "fc00:e::1"}
  - {prefix: "198.18.0.0/24", color: 100, endpoint: "fc00:e::1"}
`

// Daemon is pccd with its files. It outlasts its process, which Start replaces.
type Daemon struct {
	*Process
	// Program is the binary that Start and Command run.
	Program                      string
	ConfigFile, Socket, StateDir string

	t    T
	node *Node
	mode Mode
}

// StartDaemon runs pccd on the headend; see [Daemon.WriteConfig] for config.
func (l *Lab) StartDaemon(mode Mode, config string) *Daemon {
	l.t.Helper()
	if mode.XDP {
		l.PrepareXDP()
	}
	if mode.MPLS && !HasMPLS() {
		l.popLabels()
	}
	d := l.Headend.NewDaemon(mode, config)
	d.Start()
	return d
}

// NewDaemon writes the files of a pccd that is not yet started.
func (n *Node) NewDaemon(mode Mode, config string) *Daemon {
	n.t.Helper()
	if mode == NoForwarding {
		LeaveToHost(n.t)
	}
	dir := TempDir(n.t)
	d := &Daemon{
		Program:    Binary(n.t, "pccd"),
		ConfigFile: filepath.Join(dir, "pccd.yaml"),
		Socket:     filepath.Join(dir, "pccd.sock"),
		StateDir:   filepath.Join(dir, "state"),
		t:          n.t, node: n, mode: mode,
	}
	d.WriteConfig(config)
	// Pinned BPF objects would outlive the namespace. A guest ends soon anyway.
	if mode != NoForwarding && !InGuest() && !n.hasHadDaemon {
		n.hasHadDaemon = true
		n.t.Cleanup(func() {
			if _, err := n.Exec(d.Program, "cleanup"); err != nil {
				n.t.Errorf("%v", err)
			}
		})
	}
	return d
}

// WriteConfig writes the YAML text to the daemon's file. Where the text is
// silent it fills in headend.address, control_socket, state_dir, and under
// dataplane the mode's encap and xdp and the interface towards the source.
func (d *Daemon) WriteConfig(text string) {
	d.t.Helper()
	config := map[string]any{}
	if err := yaml.Unmarshal([]byte(text), &config); err != nil {
		d.t.Fatalf("%v in\n%s", err, text)
	}
	dataplane := map[string]any{"encap": d.mode.Encap}
	if d.mode != NoForwarding {
		dataplane["xdp"], dataplane["interfaces"] = d.mode.XDP, []string{"to-source"}
	}
	if d.mode.MPLS && !HasMPLS() {
		dataplane["labels"] = firstLabels
	}
	fillIn(config, map[string]any{
		"headend":        map[string]any{"address": []string{Headend6.String(), Headend4.String()}},
		"control_socket": d.Socket,
		"state_dir":      d.StateDir,
		"dataplane":      dataplane,
	})
	file, err := yaml.Marshal(config)
	must(d.t, err)
	must(d.t, os.WriteFile(d.ConfigFile, file, 0o600))
}

func fillIn(config, defaults map[string]any) {
	for key, value := range defaults {
		given, isSet := config[key]
		section, isSection := given.(map[string]any)
		switch {
		case !isSet:
			config[key] = value
		case isSection:
			sectionDefaults, _ := value.(map[string]any)
			fillIn(section, sectionDefaults)
		}
	}
}

// Start runs the process, and returns once its control socket takes connections.
func (d *Daemon) Start() {
	d.t.Helper()
	d.Process = d.node.Start(d.Program, "run", "--config", d.ConfigFile)
	Eventually(d.t, func() error {
		if !d.Running() {
			d.t.Fatalf("pccd ended at start: %v", d.Wait())
		}
		conn, err := net.Dial("unix", d.Socket)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// Reload writes a new configuration, and has the daemon apply it.
func (d *Daemon) Reload(config string) {
	d.t.Helper()
	d.WriteConfig(config)
	d.call(http.MethodPost, "reload", new(any))
}

// TryCommand runs a pccd command against this daemon's socket.
func (d *Daemon) TryCommand(args ...string) (string, error) {
	return d.node.Exec(d.Program, append(args, "--socket", d.Socket)...)
}

// Command is [Daemon.TryCommand] for what must succeed.
func (d *Daemon) Command(args ...string) string {
	d.t.Helper()
	output, err := d.TryCommand(args...)
	must(d.t, err)
	return output
}

// JSON runs a pccd command with --json and decodes its output.
func (d *Daemon) JSON(result any, args ...string) {
	d.t.Helper()
	output := d.Command(append(args, "--json")...)
	if err := json.Unmarshal([]byte(output), result); err != nil {
		d.t.Fatalf("pccd %v: %v in\n%s", args, err, output)
	}
}

// Policy is an element of "pccd show policies --json".
type Policy struct {
	Color    uint32          `json:"color"`
	Endpoint string          `json:"endpoint"`
	Up       bool            `json:"up"`
	Paths    []CandidatePath `json:"candidate_paths"`
	Classes  []Class         `json:"classes"`
}

// Class is the traffic of one forwarding class of a [Policy].
type Class struct {
	Class   uint8  `json:"class"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// CandidatePath is a part of a [Policy].
type CandidatePath struct {
	Name        string        `json:"name"`
	Origin      string        `json:"origin"`
	Preference  uint32        `json:"preference"`
	Active      bool          `json:"active"`
	Reason      string        `json:"reason"`
	Lists       []SegmentList `json:"segment_lists"`
	BindingSIDs []string      `json:"binding_sids"`
}

// SegmentList is a part of a [CandidatePath].
type SegmentList struct {
	ID       uint32  `json:"id"`
	Weight   uint32  `json:"weight"`
	Role     string  `json:"role"`
	State    string  `json:"state"`
	Reason   string  `json:"reason"`
	Segments []any   `json:"segments"`
	Share    float64 `json:"share"`
	Packets  uint64  `json:"packets"`
	Bytes    uint64  `json:"bytes"`
}

// Active is the active candidate path, or the zero one.
func (p Policy) Active() CandidatePath {
	return find(p.Paths, func(path CandidatePath) bool { return path.Active })
}

// Path is the candidate path with a name, or the zero one.
func (p Policy) Path(name string) CandidatePath {
	return find(p.Paths, func(path CandidatePath) bool { return path.Name == name })
}

// List is the list with an ID, or the zero one.
func (p CandidatePath) List(id uint32) SegmentList {
	return find(p.Lists, func(list SegmentList) bool { return list.ID == id })
}

func find[E any](elements []E, matches func(E) bool) (found E) {
	if i := slices.IndexFunc(elements, matches); i >= 0 {
		return elements[i]
	}
	return found
}

// Policies is what "pccd show policies --json" prints.
func (d *Daemon) Policies() (policies []Policy) {
	d.t.Helper()
	d.Get("policies", &policies)
	return policies
}

// Policy is the first policy with a color, or the zero one.
func (d *Daemon) Policy(color uint32) Policy {
	d.t.Helper()
	return find(d.Policies(), func(p Policy) bool { return p.Color == color })
}

// Await waits until the policy of a color, zero while there is none, is as wanted.
func (d *Daemon) Await(color uint32, wanted func(Policy) bool) (policy Policy) {
	d.t.Helper()
	Eventually(d.t, func() error {
		d.t.Helper()
		policy = d.Policy(color)
		if !wanted(policy) {
			return fmt.Errorf("the policy of color %d is %+v", color, policy)
		}
		return nil
	})
	return policy
}

// AwaitUp waits until the policy of a color is up.
func (d *Daemon) AwaitUp(color uint32) Policy {
	d.t.Helper()
	return d.Await(color, func(p Policy) bool { return p.Up })
}
