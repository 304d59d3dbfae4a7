package record

import (
	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/policy"
)

// A source's own path is never stored, only summed. The sums are, so these tags
// are as fixed as the others.
const (
	pathName          = 1
	pathPolicyName    = 2
	pathPreference    = 3
	pathPriority      = 4
	pathList          = 5
	pathBinding       = 6
	pathSpecifiedOnly = 7
	pathDrop          = 8
	pathENLP          = 9
	pathHasFault      = 10 // its words may change between releases
	pathFaultCode     = 11
	pathDelegate      = 12
	pathDynamic       = 13

	dynamicPlane     = 1
	dynamicBandwidth = 2
	dynamicMaxPaths  = 3
	dynamicReverse   = 4
	dynamicMetric    = 5

	metricType  = 1
	metricBound = 2
	metricValue = 3
)

// PathSum tells whether a configured path has changed.
func PathSum(path *policy.CandidatePath) uint64 { return Sum(AppendPath(make([]byte, 0, 256), path)) }

// AppendPath appends all that a path says, but for its Ref and who supplied it.
func AppendPath(b []byte, path *policy.CandidatePath) []byte {
	w := tagged.Writer(b)
	w.Text(pathName, path.Name)
	w.Text(pathPolicyName, path.PolicyName)
	w.Number(pathPreference, uint64(path.Preference))
	w.Number(pathPriority, uint64(path.Priority))
	writeLists(&w, pathList, path.Lists)
	writeBindings(&w, pathBinding, path.Bindings)
	w.Flag(pathSpecifiedOnly, path.SpecifiedBindingOnly)
	w.Flag(pathDrop, path.DropUponInvalid)
	w.Number(pathENLP, uint64(path.ENLP))
	w.Flag(pathHasFault, path.Fault != "")
	w.Text(pathFaultCode, path.FaultCode.String())
	w.Flag(pathDelegate, path.Delegate)
	if path.Dynamic != nil {
		w.Record(pathDynamic, func() { writeConstraints(&w, path.Dynamic) })
	}
	return w
}

func writeConstraints(w *tagged.Writer, dynamic *policy.Constraints) {
	w.Number(dynamicPlane, uint64(dynamic.Plane))
	w.Float(dynamicBandwidth, dynamic.Bandwidth)
	w.Number(dynamicMaxPaths, uint64(dynamic.MaxPaths))
	w.Flag(dynamicReverse, dynamic.Reverse)
	for _, metric := range dynamic.Metrics {
		w.Record(dynamicMetric, func() {
			w.Number(metricType, uint64(metric.Type))
			w.Flag(metricBound, metric.Bound)
			w.Float(metricValue, metric.Value)
		})
	}
}
