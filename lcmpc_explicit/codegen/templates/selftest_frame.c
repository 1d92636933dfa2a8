/* {{ mark }}; do not edit.
 * Run this on the target. Define LCMPC_NO_MAIN to call {{ x }}_selftest() from your own main. */
#include "../{{ x }}.h"

int {{ x }}_selftest(void);

{% block vectors %}{% endblock %}

/* The number of vectors that fail. */
int {{ x }}_selftest(void)
{
{% block test %}{% endblock %}
    return failed;
}

#ifndef LCMPC_NO_MAIN
int main(void)
{
    return {{ x }}_selftest() != 0;
}
#endif
