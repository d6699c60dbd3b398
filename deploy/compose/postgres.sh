#!/bin/sh
# Starts Postgres with a role and a database for each party that has a password here. Over the network, a role reaches only
# its own database, and the superuser reaches none.
set -eu
export PGDATA=/var/lib/postgresql/data/holdproof

if [ ! -d "$PGDATA" ]; then
    # Made aside and then renamed, so that a start that is cut short leaves no half of it.
    rm -rf "$PGDATA.new"
    initdb --pgdata "$PGDATA.new" --encoding UTF8 --locale C --data-checksums --auth reject >/dev/null
    roles=$(cd /passwords && echo *)
    printf '%s\n' 'local all postgres peer' "host sameuser $(echo "$roles" | tr ' ' ,) all scram-sha-256" \
        >"$PGDATA.new/pg_hba.conf"
    for role in $roles; do
        echo "CREATE ROLE $role LOGIN PASSWORD '$(cat "/passwords/$role")'"
        echo "CREATE DATABASE $role OWNER $role"
        echo "REVOKE ALL ON DATABASE $role FROM PUBLIC"
    done | postgres --single -D "$PGDATA.new" -c exit_on_error=on -c log_min_error_statement=panic postgres >/dev/null
    mv "$PGDATA.new" "$PGDATA"
    sync
fi
exec postgres -c listen_addresses='*' -c unix_socket_directories=/tmp
