package wire

import (
	"cmp"
	"math"
	"strings"

	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

var mustProcess = pcep.Header{Process: true}

func constraints(dynamic *policy.Constraints) (a pcep.Attributes) {
	if dynamic.Bandwidth > 0 {
		a.Bandwidth = &pcep.Bandwidth{Header: mustProcess, BytesPerSecond: dynamic.Bandwidth}
	}
	for _, metric := range dynamic.Metrics {
		object := &pcep.Metric{Header: mustProcess, Type: pcep.MetricType(metric.Type), Value: metric.Value}
		if metric.Bound {
			object.Flags = pcep.MetricBound
		}
		a.Metrics = append(a.Metrics, object)
	}
	return a
}

// Request is the PCReq for a dynamic path. It asks for several paths by
// MULTIPATH-CAP or else by LOAD-BALANCING, never both (RFC 10066).
func (n *Negotiated) Request(requestID, lspID uint32, name string, configured *policy.CandidatePath) pcep.Message {
	source, destination := n.ends(configured, &noAttributes)
	e := pcep.Entry{
		RP:         &pcep.RP{Header: mustProcess, RequestID: requestID, TLVs: []pcep.TLV{setupTypeOf(configured.Dynamic.Plane)}},
		EndPoints:  &pcep.EndPoints{Header: mustProcess, Source: source, Destination: destination},
		Attributes: constraints(configured.Dynamic),
	}
	if n.isStateful {
		e.LSP = &pcep.LSP{ID: lspID, Flags: pcep.LSPAdminUp, TLVs: []pcep.TLV{pcep.SymbolicName(name)}}
	}
	if capability, own := n.offer.Capability(configured, LSPMultipath{}); own && n.multipath && n.isStateful {
		e.LSP.TLVs = append(e.LSP.TLVs, capability)
	} else if most := configured.Dynamic.MaxPaths; most > 1 {
		e.LoadBalancing = &pcep.LoadBalancing{MaxPaths: uint8(min(most, math.MaxUint8))}
	}
	n.addIdentity(&e, configured, &noAttributes, configured.Name)
	return pcep.NewMessage(pcep.MsgRequest, e)
}

// ReadReply reads the PCRep for a dynamic path.
func (n *Negotiated) ReadReply(e *pcep.Entry, configured *policy.CandidatePath, name string) (*pceattr.Attributes, error) {
	pce := &pceattr.Attributes{PCE: n.rules.PCE, Setup: setupTypeOf(configured.Dynamic.Plane), Computed: true}
	setup, stated := pcep.Find[pcep.SetupType](e.RP.TLVs)
	switch {
	case !e.RP.Process:
		return nil, pcep.ErrProcessFlag.Errorf("it must be set in the RP of a reply")
	case setup != pce.Setup && (stated || e.NoPath == nil):
		return nil, pcep.ErrSetupTypeMismatch.Errorf("asked for %v and got %v", pce.Setup, setup)
	case e.NoPath != nil:
		pce.NoPath = noPathFault(e.NoPath)
		return pce, nil
	case len(e.Paths) == 0:
		return nil, pcep.ErrMissingERO
	}
	paths := e.Paths
	if paths[0].Attrib == nil && configured.Dynamic.MaxPaths <= 1 {
		paths = paths[:1] // the others are alternatives that nobody asked for
	}
	var echoed echo
	if err := n.readPaths(e.LSP, paths, configured, pce, &echoed); err != nil {
		return nil, err
	}
	weighByBandwidth(paths, pce.Lists)
	if err := n.readGroups(e.Associations, pce, &echoed); err != nil {
		return nil, err
	}
	var err error
	pce.Echo, err = echoed.encode()
	if err != nil {
		return nil, err
	}
	return pce, n.checkReportable(e.LSP, &Target{Name: name, Configured: *configured}, pce)
}

// weighByBandwidth shares load as the PCE shared the bandwidth, if it gave one
// for every path and a weight for none (RFC 5440 section 7.16).
func weighByBandwidth(paths []pcep.Path, lists []policy.List) {
	const scale = 10000
	var total float64
	for _, path := range paths {
		if path.Attrib != nil {
			if _, weighted := pcep.Find[pcep.Weight](path.Attrib.TLVs); weighted {
				return
			}
		}
		if path.Attributes == nil || path.Attributes.Bandwidth == nil || !(path.Attributes.Bandwidth.BytesPerSecond > 0) {
			return
		}
		total += float64(path.Attributes.Bandwidth.BytesPerSecond)
	}
	if len(lists) < 2 || math.IsInf(total, 0) {
		return
	}
	for i, path := range paths {
		lists[i].Weight = max(1, uint32(math.Round(scale*float64(path.Attributes.Bandwidth.BytesPerSecond)/total)))
	}
}

func noPathFault(noPath *pcep.NoPath) string {
	var reasons []string
	if noPath.Nature == 1 {
		reasons = append(reasons, "the chain of PCEs is broken")
	}
	vector, _ := pcep.Find[pcep.NoPathVector](noPath.TLVs)
	for bit, reason := range []string{"it is unavailable", "it does not know the destination", "it does not know the source"} {
		if vector&(1<<bit) != 0 {
			reasons = append(reasons, reason)
		}
	}
	return "the PCE answered NO-PATH: " + cmp.Or(strings.Join(reasons, ", "), "no path meets the constraints")
}
