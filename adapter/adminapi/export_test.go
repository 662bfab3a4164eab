package adminapi

// Routes returns each route as "METHOD pattern", so that a test can tell whether
// its table lacks one.
func Routes() (names []string) {
	for _, rt := range new(API).allRoutes() {
		names = append(names, rt.method+" "+rt.pattern)
	}
	return names
}
