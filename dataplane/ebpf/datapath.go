package ebpf

import (
	"errors"

	"github.com/pccd/pccd/dataplane"
	"github.com/pccd/pccd/policy"
)

// MaxOverhead is the most bytes that the programs push: 13 SIDs, or 14 reduced.
const MaxOverhead = 256

// Datapath is the programs and tables of one network namespace.
type Datapath struct{}

// Open adopts the tables of the calling thread's network namespace, or creates them.
func Open(config dataplane.Config) (*Datapath, error) { return nil, errors.ErrUnsupported }

// Cleanup detaches and unpins whatever any pccd left in this namespace.
func Cleanup() error { return errors.ErrUnsupported }

// Overhead is the size of the header for segments, without an explicit null.
func Overhead(segments []policy.Segment, reduced bool) int { return 0 }

// Reconfigure applies all but Limits. After a change of Source or Reduced, set every policy again.
func (d *Datapath) Reconfigure(config dataplane.Config) error { return errors.ErrUnsupported }

// Tunnel returns the program for tunnel routes in a table.
func (d *Datapath) Tunnel(table uint32) (Program, error) { return Program{}, errors.ErrUnsupported }

// Mend returns the program for the routes that oversize marks lead to.
func (d *Datapath) Mend() (Program, error) { return Program{}, errors.ErrUnsupported }

// SetPolicy replaces a policy in one step, or changes nothing. It writes to shared memory, so needs no batching.
func (d *Datapath) SetPolicy(p Policy) error { return errors.ErrUnsupported }

// Narrow keeps flows on their lists while the kernel's group changes to that of next.
func (d *Datapath) Narrow(next Policy) {}

// RemovePolicy forgets a policy that no route leads to.
func (d *Datapath) RemovePolicy(key policy.Key) {}

// Steer adds or replaces routes in one batch. It returns nil, or one error or nil for each route.
func (d *Datapath) Steer(routes []Route) []error { return nil }

// Unsteer removes routes; unknown ones are ignored.
func (d *Datapath) Unsteer(destinations []Destination) error { return errors.ErrUnsupported }

// BindLabel makes the ingress programs forward packets with this top label by an MPLS policy.
func (d *Datapath) BindLabel(label uint32, key policy.Key) error { return errors.ErrUnsupported }

// UnbindLabel undoes BindLabel.
func (d *Datapath) UnbindLabel(label uint32) error { return errors.ErrUnsupported }

// SetHops records the ways towards a first SID; none forgets it.
func (d *Datapath) SetHops(first policy.Segment, hops []Hop) error { return errors.ErrUnsupported }

// Attach makes these the links that have programs, and restores any that were detached.
func (d *Datapath) Attach(links []Interface) (attachments []dataplane.Attachment, repaired int) {
	return nil, 0
}

// Sweep removes what was adopted and has not been set again.
func (d *Datapath) Sweep() error { return errors.ErrUnsupported }

// Select foretells the programs' choice for a flow that enters a policy.
func (d *Datapath) Select(key policy.Key, flow dataplane.Flow) (Choice, error) {
	return Choice{}, errors.ErrUnsupported
}

// Counters reads a policy's counters and shares. It is safe for concurrent use.
func (d *Datapath) Counters(key policy.Key) dataplane.Counters { return dataplane.Counters{} }

// Events reads the named drops and events.
func (d *Datapath) Events() map[string]uint64 { return nil }

// Tables reports the fill of each table.
func (d *Datapath) Tables() []dataplane.TableUse { return nil }

// Close releases the process's handles. Forwarding goes on until [Cleanup].
func (d *Datapath) Close() error { return nil }
