# Offers a folder of this machine, read-only, as the place `files`. User 10001 must be able to read it.
#   HOLDPROOF_PLACE=/srv/archive docker compose -f docker-compose.yml -f deploy/compose/in-place.yml up
services:
  storage:
    environment:
      HOLDPROOF_IN_PLACE: files=/place
      # An owner's key, or * for every owner.
      HOLDPROOF_IN_PLACE_FOR: files=${HOLDPROOF_PLACE_FOR:-*}
    volumes: ["${HOLDPROOF_PLACE:?set HOLDPROOF_PLACE to the folder}:/place:ro"]
