package reqbody

import (
	"strconv"

	"github.com/lethe/lethe/internal/rawjson"
)

// Natural returns a field that is an integer from 0 to 2⁵³−1, the largest that
// Matrix allows, and whether the field is there. A refusal names the unit.
func (f *Fields) Natural(object rawjson.Value, key, unit string) (int64, bool) {
	var n uint64
	v := f.get(object, key, "an integer number of "+unit+", from 0 to 2^53-1, without quotes, fraction or exponent", func(v rawjson.Value) bool {
		var err error
		n, err = strconv.ParseUint(string(v), 10, 53)
		return err == nil
	})
	if v == nil {
		return 0, false
	}
	return int64(n), true
}
